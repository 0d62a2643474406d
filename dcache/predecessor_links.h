/* A node's links to the old processes that it has replaced, and that still finish connections. It
 * serves their requests as it does a client's, and tells them of every change to a system table.
 * For dcache's own files. Belongs to the farm thread, or to the main one while that is not running.
 */
#pragma once

#include "dcache/node.h"
#include "dcache/record_link.h"

predecessor_links *predecessor_links_create(dcache *farm);
void predecessor_links_destroy(predecessor_links *all);

/* Takes over `fd`, and blocks until the process behind it has sent its table and left the farm.
 * Without `wants_records`, it drops them and then the link. */
MUST_USE bool predecessor_links_copy_table(predecessor_links *all, int fd, bool wants_records,
                                           fault *why);

/* Their requests wait until this call, which says that the tiers can serve them. It may be
 * repeated.
 */
void predecessor_links_start(predecessor_links *all);

/* A revocation or purge is in force here only once they have applied it, or had time to. */
void predecessor_links_tell(predecessor_links *all, const record *item);

/* False if the ticket is a client's, and none of theirs. */
bool predecessor_links_answer(predecessor_links *all, tier_ticket ticket, dcache_result result,
                              span confirmed);

/* Gives every link away, over the link to this process's own successor. */
void predecessor_links_pass_on(predecessor_links *all, record_link *successor);
