/* Tells the farm how this node is doing, and keeps what the other members last said, so that any
 * node can show them all. A member of release 0.1 says nothing. Private to admin/, and belongs to
 * the endpoint's loop. */
#pragma once

#include "admin/admin.h"
#include "dcache/dcache.h"

typedef struct member_briefs member_briefs;

member_briefs *member_briefs_open(admin *server, event_loop *loop, dcache *farm,
                                  dcache_client *client);
void member_briefs_close(member_briefs *self);

/* A new reference to the brief (summary.h) of the member with this id; NULL if none is recent. */
MUST_USE json_t *member_briefs_get(member_briefs *self, uint64_t member_id);
