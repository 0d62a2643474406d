/* Keeps a node's table in step with the farm's, over the communicator: sends its writes and learns
 * when they are safe, takes the others', looks up what it lacks, and repairs what it missed.
 *
 * No I/O and no clock: replication/tier.c drives it on real sockets, and the simulator without. Its
 * functions match those of second_tier.h, which describes them. One thread. */
#pragma once

#include "communicator/communicator.h"
#include "dcache/tier/second_tier.h"

typedef struct replicator replicator;

/* Makes a communicator from `settings` and listens to it. If their listener has `message`, `missed`
 * and `forgotten`, as the simulator's does, those are told first. Does not use `host->loop`. */
replicator *replicator_create(tier_host *host, const communicator_settings *settings);

/* Closes the streams. Call it before the driver destroys them, and replicator_destroy after. */
void replicator_stop(replicator *self, uint64_t now_ms);
void replicator_destroy(replicator *self);

/* For seeds and keys. Input goes through the next two, and replicator_run runs it. */
communicator *replicator_communicator(replicator *self);
void replicator_receive(replicator *self, const arrival *datagram, uint64_t now_ms);
stream *replicator_accept(replicator *self, const address *from, uint64_t now_ms);

/* Call it after each batch of input or of calls, after the host has advanced, and at the deadline
 * that it returns. Writes gather until then. */
uint64_t replicator_run(replicator *self, uint64_t now_ms);

void replicator_write(replicator *self, const record *item, tier_ticket ticket, uint64_t now_ms);
void replicator_look_up(replicator *self, span key, tier_ticket ticket, uint64_t now_ms);
void replicator_ask_in_force(replicator *self, span key, record_version version,
                             tier_ticket ticket);

tier_status replicator_status(const replicator *self);
void replicator_visit_members(const replicator *self, uint64_t now_ms, tier_member_visitor *visit,
                              void *context);
