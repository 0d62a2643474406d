#include "communicator/outbox.h"

#include "base/telemetry/metrics.h"
#include "communicator/heartbeat.h"
#include "communicator/timing.h"

enum {
    FIRST_CAPACITY = 64,
    WAITING_MAX = HISTORY_MAX / 2,
    KEEP_MS = 10000,
    NEWCOMER_LOOKS_BACK_MS = 1000,

    ACK_EVERY = FLOW_WINDOW_MIN / 2, /* datagrams, while more are queued */
    RETRANSMIT_MS = 10,              /* the least wait for an ACK, before we send again */
    RETRANSMIT_DURABLE_MS = 40,      /* the same where the ACK waits for a disk */
    RETRANSMIT_MAX_MS = 250,
    LAGGING_MS = 100,

    SAME_LOSS_MS = 3,   /* NACKs this close together are about one loss */
    FRESH_LOSS_MS = 50, /* a NACK for anything older comes from a straggler, not from congestion */
};

METRIC_COUNTER(repairs_sent, METRICS_FARM, "tlsfarm_farm_repairs_total",
               "Datagrams sent again, after a NACK or for want of an ACK.");

static piece **slot(const outbox *out, uint64_t number) {
    return &out->ring[number & (out->capacity - 1)];
}

/* NULL unless it has been sent and is still kept. */
static piece *find_sent(const outbox *out, uint64_t number) {
    return number >= out->oldest && number <= out->control.sent ? *slot(out, number) : NULL;
}

void outbox_init(outbox *out) {
    *out = (outbox){.capacity = FIRST_CAPACITY, .oldest = 1, .next = 1};
    out->ring = memory_zeroed(out->capacity, sizeof *out->ring);
    flow_init(&out->control);
}

static void drop_oldest(outbox *out) {
    piece_destroy(*slot(out, out->oldest++));
}

void outbox_free(outbox *out) {
    while (out->oldest < out->next)
        drop_oldest(out);
    free(out->ring);
}

void outbox_age(outbox *out, uint64_t lost_ms) {
    for (uint64_t number = out->oldest; lost_ms > 0 && number < out->next; number++)
        (*slot(out, number))->data.age_ms += lost_ms;
}

/* Publishing. */

static void make_room(communicator *node) {
    outbox *out = &node->out;
    if (out->next - out->oldest < out->capacity)
        return;
    if (out->capacity == HISTORY_MAX && !(node->safeguards_off & SAFEGUARD_HISTORY_BOUND)) {
        drop_oldest(out);
        return;
    }
    outbox old = *out;
    out->capacity *= 2;
    out->ring = memory_zeroed(out->capacity, sizeof *out->ring);
    for (uint64_t number = out->oldest; number < out->next; number++)
        *slot(out, number) = *slot(&old, number);
    free(old.ring);
}

static uint64_t waiting_count(const outbox *out) {
    return out->next - 1 - out->control.sent;
}

bool communicator_publish(communicator *node, span message, unsigned flags, uint64_t now_ms,
                          message_range *range) {
    outbox *out = &node->out;
    ASSERT(message.size <= MESSAGE_SIZE_MAX);
    if (waiting_count(out) >= WAITING_MAX)
        return false;

    Wire__Data data = WIRE__DATA__INIT;
    data.everyone_acknowledges = (flags & PUBLISH_EVERYONE_ACKNOWLEDGES) != 0;
    data.durable = (flags & PUBLISH_DURABLE) != 0;
    range->first = out->next;
    do {
        make_room(node);
        data.number = range->last = out->next++;
        data.piece = field_of_span(span_first(message, PIECE_SIZE_MAX));
        message = span_after(message, PIECE_SIZE_MAX);
        data.has_more = message.size > 0;
        *slot(out, data.number) = piece_create(&data, now_ms);
        data.continues = true;
    } while (data.has_more);
    return true;
}

bool communicator_is_backlogged(const communicator *node) {
    return waiting_count(&node->out) > 0;
}

bool communicator_has_sent(const communicator *node, message_range range) {
    return range.last <= node->out.control.sent;
}

uint64_t outbox_newcomer_start(communicator *node) {
    const outbox *out = &node->out;
    uint64_t start = out->control.sent + 1;
    for (const piece *kept; (kept = find_sent(out, start - 1)); start--)
        if (kept->sent_ms + NEWCOMER_LOOKS_BACK_MS < node->now_ms ||
            kept->data.number <= out->last_before_jump ||
            out->control.sent - start + 1 >= FLOW_WINDOW_MAX)
            break;
    return start;
}

/* Sending. */

static bool is_ack_awaited(const ack_state *acks) {
    return acks->last_expected > acks->delivered || acks->last_durable > acks->settled;
}

static uint64_t retransmit_wait_ms(const communicator *node, const peer *other) {
    const ack_state *acks = &other->acks;
    uint64_t path_ms = core_path_ms(node, other);
    uint64_t least_ms = acks->last_durable == acks->last_expected || unacknowledged_count(acks) == 0
                            ? RETRANSMIT_DURABLE_MS
                            : RETRANSMIT_MS;
    /* Only the first try waits for the disk. After that, a loss is the likelier cause. */
    if (acks->retransmits > 0 && unacknowledged_count(acks) > 0)
        least_ms = RETRANSMIT_MS;
    uint64_t wait_ms = MAX(path_ms + least_ms, acks->round_trip_eighths / 4)
                       << MIN(acks->retransmits / 8, 5);
    return MIN(wait_ms, path_ms + RETRANSMIT_MAX_MS);
}

static void expect_ack(communicator *node, peer *other, const Wire__Data *data) {
    ack_state *acks = &other->acks;
    if (unacknowledged_count(acks) == 0) {
        acks->first_expected = data->number;
        acks->progress_ms = node->now_ms;
        acks->retransmits = 0;
        acks->retransmit_ms = NO_DEADLINE;
    }
    acks->last_expected = data->number;
    if (data->durable)
        acks->last_durable = data->number;
    acks->retransmit_ms = MIN(acks->retransmit_ms, node->now_ms + retransmit_wait_ms(node, other));
    core_mark_busy(node, other);
}

static void send_next(communicator *node) {
    outbox *out = &node->out;
    flow_note_sent(&out->control, node->now_ms);
    piece *kept = *slot(out, out->control.sent);
    Wire__Data data = piece_read(kept, node->now_ms);
    kept->sent_ms = node->now_ms;
    data.ack_can_wait = waiting_count(out) > 0 && data.number % ACK_EVERY != 0;
    core_send_to_all(node, DATAGRAM_OF(DATA, data, &data));
    for (size_t i = 0; i < node->members.count; i++) {
        member *who = node->members.items[i];
        if (who->state != MEMBER_DEAD && (who->is_repository || data.everyone_acknowledges))
            expect_ack(node, peer_of(who), &data);
    }
}

static uint64_t allowance(communicator *node, uint64_t *deadline_ms) {
    if (node->safeguards_off & SAFEGUARD_FLOW_CONTROL)
        return UINT64_MAX;
    uint64_t unacknowledged = 0;
    LIST_EACH (link, &node->busy) {
        const peer *other = CONTAINER_OF(link, peer, busy_link);
        if (!other->shown.is_lagging)
            unacknowledged = MAX(unacknowledged, unacknowledged_count(&other->acks));
    }
    return flow_allowance(&node->out.control, unacknowledged, node->now_ms, deadline_ms);
}

void outbox_run(communicator *node, uint64_t *deadline_ms) {
    outbox *out = &node->out;
    for (const piece *kept;
         (kept = find_sent(out, out->oldest)) && kept->sent_ms + KEEP_MS < node->now_ms;)
        drop_oldest(out);
    for (uint64_t allowed; waiting_count(out) > 0 && (allowed = allowance(node, deadline_ms)) > 0;)
        for (; allowed > 0 && waiting_count(out) > 0; allowed--)
            send_next(node);
}

void outbox_send_rest(communicator *node) {
    for (unsigned i = 0; i < FLOW_WINDOW_MAX && waiting_count(&node->out) > 0; i++)
        send_next(node);
}

void outbox_hear_self(communicator *node, uint64_t number) {
    flow_note_heard(&node->out.control, number, node->now_ms);
}

/* Repairing. */

/* The first to ask gets a unicast. If a second asks too, the loss was probably everyone's. */
static void repair(communicator *node, peer *asker, piece *kept) {
    bool is_same_loss = kept->repaired_for && node->now_ms < kept->repaired_ms + SAME_LOSS_MS;
    bool is_same_asker = !kept->repaired_for_all && kept->repaired_for == asker->shown.id;
    if (is_same_asker ? node->now_ms == kept->repaired_ms : is_same_loss && kept->repaired_for_all)
        return;
    Wire__Data data = piece_read(kept, node->now_ms);
    kept->repaired_for_all = is_same_loss && !is_same_asker && core_multicasts(node);
    kept->repaired_for = asker->shown.id;
    kept->repaired_ms = node->now_ms;
    node->out.repair_count++;
    metric_add(&repairs_sent, 1);
    if (kept->repaired_for_all)
        core_send_to_all(node, DATAGRAM_OF(DATA, data, &data));
    else
        core_send_to_peer(node, asker, DATAGRAM_OF(DATA, data, &data));
}

void outbox_take_nack(communicator *node, peer *from, const Wire__Nack *nack) {
    outbox *out = &node->out;
    if (nack->first < out->oldest) {
        heartbeat_send(node, from); /* it shows which numbers can no longer be repaired */
        return;
    }
    for (unsigned bit = 0; bit < 64; bit++) {
        piece *kept = nack->missing >> bit & 1 ? find_sent(out, nack->first + bit) : NULL;
        if (!kept)
            continue;
        if (node->now_ms < kept->sent_ms + core_path_ms(node, from) + FRESH_LOSS_MS &&
            !from->shown.is_lagging)
            flow_note_loss(&out->control, kept->data.number);
        repair(node, from, kept);
    }
}

/* Acknowledgements. */

static void time_round_trip(communicator *node, peer *other, uint64_t number) {
    ack_state *acks = &other->acks;
    const piece *kept = find_sent(&node->out, number);
    if (kept && !other->timing.stamp_ms && !kept->data.durable) /* it echoes no heartbeats */
        timing_note_round_trip(other, node->now_ms - kept->sent_ms);
    /* An ACK that may answer a repair, or has waited for a disk, does not measure the round
     * trip. */
    if (!kept || kept->repaired_for || kept->data.durable || other->shown.is_lagging)
        return;
    uint64_t sample_ms = MIN(node->now_ms - kept->sent_ms, RETRANSMIT_MAX_MS);
    acks->round_trip_eighths += sample_ms - (acks->round_trip_eighths + 7) / 8;
}

static void set_lagging(communicator *node, peer *other, bool is_lagging) {
    if (other->shown.is_lagging != is_lagging) {
        other->shown.is_lagging = is_lagging;
        core_tell_changed(node, other);
    }
}

void outbox_take_ack(communicator *node, peer *from, const Wire__Ack *ack) {
    ack_state *acks = &from->acks;
    if (ack->delivered < acks->delivered || ack->settled < acks->settled ||
        ack->delivered > node->out.control.sent || ack->n_verdicts > VERDICTS_MAX)
        return;
    bool progressed = ack->delivered > acks->delivered;
    acks->from = ack->from;
    acks->delivered = ack->delivered;
    acks->settled = ack->settled;
    acks->verdicts.count = ack->n_verdicts;
    for (size_t i = 0; i < ack->n_verdicts; i++) {
        acks->verdicts.items[i].number = ack->verdicts[i]->number;
        acks->verdicts.items[i].value = ack->verdicts[i]->value;
    }
    if (progressed) {
        time_round_trip(node, from, ack->delivered);
        acks->progress_ms = node->now_ms;
        acks->retransmits = 0;
        acks->retransmit_ms = node->now_ms + retransmit_wait_ms(node, from);
    }
    if (unacknowledged_count(acks) < node->out.control.window &&
        (progressed || unacknowledged_count(acks) == 0))
        set_lagging(node, from, false);
}

void outbox_stop_expecting(peer *other) {
    other->acks.last_expected = other->acks.last_durable = 0;
    other->shown.is_lagging = false;
}

static uint64_t lagging_at_ms(const ack_state *acks) {
    return acks->progress_ms + MAX(LAGGING_MS, acks->round_trip_eighths / 2);
}

void outbox_check_lag(communicator *node, peer *other) {
    /* If we have not retransmitted yet, it was this node that was paused, and the member is not to
     * blame. */
    if (unacknowledged_count(&other->acks) > 0 && other->acks.retransmits > 1 &&
        node->now_ms >= lagging_at_ms(&other->acks))
        set_lagging(node, other, true);
}

/* Sending the last datagram again brings a new ACK, or shows the member its gap. */
void outbox_retransmit(communicator *node, peer *other, uint64_t *deadline_ms) {
    ack_state *acks = &other->acks;
    if (!is_ack_awaited(acks))
        return;
    if (node->now_ms >= acks->retransmit_ms) {
        piece *last = find_sent(&node->out, acks->last_expected);
        if (!last) {
            outbox_stop_expecting(other);
            core_tell_changed(node, other);
            return;
        }
        repair(node, other, last);
        acks->retransmits++;
        acks->retransmit_ms = node->now_ms + retransmit_wait_ms(node, other);
    }
    *deadline_ms = MIN(*deadline_ms, acks->retransmit_ms);
}

receipt communicator_receipt(const member *who, message_range range, uint64_t *verdict) {
    const ack_state *acks = &peer_of(who)->acks;
    *verdict = 0;
    if (acks->from > range.first)
        return RECEIPT_NEVER;
    if (acks->delivered < range.last)
        return range.last <= peer_of(who)->known.sent_before ? RECEIPT_NEVER : RECEIPT_AWAITED;
    for (size_t i = 0; i < acks->verdicts.count; i++)
        if (acks->verdicts.items[i].number == range.last)
            *verdict = acks->verdicts.items[i].value;
    return acks->settled >= range.last ? RECEIPT_SETTLED : RECEIPT_DELIVERED;
}
