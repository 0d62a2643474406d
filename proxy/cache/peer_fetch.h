/* Fetches from the farm's other caches before the origin: from the object's owner or, on an owner
 * that has lately joined, from the former owners. Whatever goes wrong with a peer, the origin takes
 * its place, also in the middle of a body. Belongs to one worker. */
#pragma once

#include "proxy/cache/disposition.h"
#include "proxy/cache/parts.h"

/* As origin_fetch, for the lookup's request as it stands; that is all it is where no peer is to be
 * asked. The lookup must outlive the reply. `has_copy` says that this proxy has the object, though
 * stale, and so need not warm from anyone. */
http_reply *peer_fetch(cache_worker *per_worker, const cache_lookup *lookup, bool has_copy);

/* Where the final head came from. Takes a reply from origin_fetch too. */
peer_report peer_fetch_report(const http_reply *reply);
