/* This node's numbered datagrams: sends them as flow control allows, keeps them for repairs, and
 * follows who has acknowledged what. Internal to the communicator. */
#pragma once

#include "communicator/core.h"

/* How many datagrams it has yet to acknowledge. */
static inline uint64_t unacknowledged_count(const ack_state *acks) {
    if (acks->last_expected <= acks->delivered)
        return 0;
    return acks->last_expected - MAX(acks->delivered, acks->first_expected - 1);
}

void outbox_init(outbox *out);
void outbox_free(outbox *out);

/* Adds time that the clock did not count to the age of all that is kept. */
void outbox_age(outbox *out, uint64_t lost_ms);

/* Where a newcomer should start: far enough back for what may still be on its way to others, but
 * never before a jump in time. The age of those datagrams is in doubt, and a sync replaces them. */
uint64_t outbox_newcomer_start(communicator *node);

void outbox_take_ack(communicator *node, peer *from, const Wire__Ack *ack);
void outbox_take_nack(communicator *node, peer *from, const Wire__Nack *nack);
void outbox_hear_self(communicator *node, uint64_t number);

/* Expects nothing more of a member that has died. */
void outbox_stop_expecting(peer *other);

/* Stops waiting for a member that has stopped acknowledging. */
void outbox_check_lag(communicator *node, peer *other);

/* These two send what is due, and lower the deadline to the next. */
void outbox_run(communicator *node, uint64_t *deadline_ms);
void outbox_retransmit(communicator *node, peer *other, uint64_t *deadline_ms);

/* Sends a last window's worth, whatever flow control says. */
void outbox_send_rest(communicator *node);
