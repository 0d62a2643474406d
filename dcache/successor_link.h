/* An old process's link to the one that replaces it. It copies the table there, pauses this node's
 * tiers and journal, and then takes the tiers' place. For dcache's own files. */
#pragma once

#include "dcache/node.h"

/* From the main thread, while the farm thread is not running. Closing puts back any tiers that it
 * has paused; destroy it once those are closed too. */
successor_link *successor_link_create(dcache *farm);
void successor_link_close(successor_link *self);
void successor_link_destroy(successor_link *self);

/* From the main thread. The first takes over `fd`, and one of the others follows it. */
void successor_link_begin(successor_link *self, int fd);
void successor_link_resume(successor_link *self);
void successor_link_commit(successor_link *self);

/* On the farm thread: sees each record that the table stores. */
void successor_link_note_stored(successor_link *self, const record *item);

/* On the farm thread: sees each request first. True if it has passed it to the successor. */
bool successor_link_take_request(successor_link *self, const thread_message *request);
