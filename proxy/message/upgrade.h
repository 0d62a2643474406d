/* Which changes of protocol (RFC 9110 §7.8) may pass. No I/O. */
#pragma once

#include "proxy/message/request.h"

/* The value of the request's Upgrade if the origin may see it; otherwise empty. */
span upgrade_offer(request *req);

/* Whether a 101 with these fields switches only to what the request offered. */
bool upgrade_was_offered(const request *req, const http_fields *fields);

/* Removes the hop-by-hop fields from an origin's final head. A 101 or a 426 must name protocols
 * (RFC 9110 §7.8), and so gets Upgrade back, with a Connection that lists it. */
void upgrade_remove_hop_by_hop(request *req, http_head *head);
