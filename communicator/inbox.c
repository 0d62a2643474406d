#include "communicator/inbox.h"

#include "base/core/secret_buffer.h"
#include "base/telemetry/metrics.h"

enum {
    ASK_SPAN = 64,       /* numbers that may be asked for at once, which paces the repairs */
    ASK_WAIT_MAX_MS = 4, /* a proxy's random wait, in which a repair for all may come */
    ASK_AGAIN_MS = 2,    /* beyond a round trip */
    ASK_AGAIN_MAX_MS = 250,
    QUEUE_DELAY_MAX_MS = 50,
    UNACKNOWLEDGED_MAX = 4, /* datagrams whose ACK may wait for the disk */
    VERDICT_KEEP_MS = 5000,
};

METRIC_COUNTER(gaps_missed, METRICS_FARM, "tlsfarm_farm_gaps_total",
               "Times that this node fell out of a member's repair window.");

static piece **held_slot(inbox *in, uint64_t number) {
    return &in->held[number % INBOX_HELD_MAX];
}

static bool is_held(inbox *in, uint64_t number) {
    return in->held && *held_slot(in, number);
}

void inbox_drop_held(inbox *in) {
    for (size_t i = 0; in->held && in->held_count > 0; i++)
        if (in->held[i]) {
            piece_destroy(in->held[i]);
            in->held_count--;
        }
    free(in->held);
    in->held = NULL;
    in->asked_through = 0;
}

void inbox_free(inbox *in) {
    inbox_drop_held(in);
    buffer_free_secret(&in->joined);
    in->is_joining = false;
}

static void ack_only_from(inbox *in, uint64_t number) {
    in->ack_from = number;
    in->verdicts.count = 0;
}

void inbox_start_at(communicator *node, peer *from, uint64_t number) {
    inbox *in = &from->in;
    inbox_free(in);
    in->next = number;
    in->last_known = MAX(in->last_known, number - 1);
    ack_only_from(in, number);
    if (number > 1)
        node->listener.missed(node->listener.context, &from->shown);
}

void inbox_learn(communicator *node, peer *from, uint64_t oldest, uint64_t last) {
    inbox *in = &from->in;
    in->last_known = MAX(in->last_known, last);
    if (oldest > in->next) {
        /* Skip further than `oldest`, which the sender would have dropped before our NACK reached
         * it. */
        metric_add(&gaps_missed, 1);
        inbox_start_at(node, from, in->last_known + 1);
        in->ack_is_due = true;
    }
    if (in->ack_is_due || in->last_known >= in->next)
        core_mark_busy(node, from);
}

/* Delivering. */

static void drop_first_verdict(inbox *in) {
    verdict_list *told = &in->verdicts;
    in->ack_from = told->items[0].number + 1;
    memmove(told->items, told->items + 1, --told->count * sizeof told->items[0]);
}

static void keep_verdict(inbox *in, uint64_t number, uint64_t value, uint64_t now_ms) {
    if (in->verdicts.count == VERDICTS_MAX)
        drop_first_verdict(in);
    in->verdicts.items[in->verdicts.count].number = number;
    in->verdicts.items[in->verdicts.count++].value = value;
    in->verdict_ms = now_ms;
}

/* With no room left, the last hold grows to cover this one too. */
static void keep_unsettled(inbox *in, uint64_t number, uint64_t mark) {
    if (in->hold_count < INBOX_HOLDS_MAX)
        in->holds[in->hold_count++].number = number;
    in->holds[in->hold_count - 1].mark = mark;
}

/* False while the message is incomplete, or if we started in the middle of it. */
static bool join(inbox *in, const Wire__Data *data, span *message) {
    *message = span_of_field(data->piece);
    if (!data->continues) {
        buffer_free_secret(&in->joined);
        in->is_joining = data->has_more;
        if (!data->has_more)
            return true;
    }
    if (buffer_size(&in->joined) + message->size > MESSAGE_SIZE_MAX)
        in->is_joining = false;
    if (!in->is_joining)
        return false;
    buffer_append_secret(&in->joined, *message);
    *message = buffer_span(&in->joined);
    return !data->has_more;
}

static bool must_acknowledge(const communicator *node, const Wire__Data *data) {
    return node->self.shown.is_repository || data->everyone_acknowledges;
}

static void deliver(communicator *node, peer *from, const Wire__Data *data) {
    inbox *in = &from->in;
    span message;
    in->next++;
    in->unanswered_nacks = 0;
    bool waits_for_mark = data->durable && data->has_more;
    if (join(in, data, &message)) {
        delivery result =
            node->listener.message(node->listener.context, &from->shown, message, data->age_ms);
        buffer_free_secret(&in->joined);
        in->is_joining = false;
        if (result.is_declined)
            ack_only_from(in, in->next);
        else if (result.verdict != 0)
            keep_verdict(in, data->number, result.verdict, node->now_ms);
        waits_for_mark = result.mark > node->settled_mark;
        if (waits_for_mark)
            keep_unsettled(in, data->number, result.mark);
    }
    /* One ACK, once the message is settled, serves for both. */
    if (must_acknowledge(node, data) && !data->ack_can_wait &&
        (!waits_for_mark || data->number >= in->acknowledged + UNACKNOWLEDGED_MAX))
        in->ack_is_due = true;
}

static void deliver_held(communicator *node, peer *from) {
    inbox *in = &from->in;
    while (is_held(in, in->next)) {
        piece *kept = *held_slot(in, in->next);
        Wire__Data data = piece_read(kept, node->now_ms);
        *held_slot(in, in->next) = NULL;
        in->held_count--;
        deliver(node, from, &data);
        piece_destroy(kept);
    }
    if (in->held && in->held_count == 0) {
        free(in->held);
        in->held = NULL;
    }
}

static void hold(inbox *in, const Wire__Data *data, uint64_t now_ms) {
    if (data->number - in->next >= INBOX_HELD_MAX || is_held(in, data->number))
        return;
    if (!in->held)
        in->held = memory_zeroed(INBOX_HELD_MAX, sizeof *in->held);
    *held_slot(in, data->number) = piece_create(data, now_ms);
    in->held_count++;
}

void inbox_take(communicator *node, peer *from, const Wire__Data *data) {
    inbox *in = &from->in;
    in->last_known = MAX(in->last_known, data->number);
    if (data->number > in->next && (node->safeguards_off & SAFEGUARD_ORDER))
        in->next = data->number;

    if (data->number == in->next) {
        deliver(node, from, data);
        deliver_held(node, from);
    } else if (data->number > in->next) {
        hold(in, data, node->now_ms);
    } else if (must_acknowledge(node, data)) {
        in->ack_is_due = true; /* it came again, so our ACK was lost */
    }
    core_mark_busy(node, from);
}

/* Acknowledging. */

void communicator_settle(communicator *node, uint64_t mark) {
    node->settled_mark = mark;
}

static void release_holds(inbox *in, uint64_t settled_mark) {
    while (in->hold_count > 0 && in->holds[0].mark <= settled_mark) {
        memmove(in->holds, in->holds + 1, --in->hold_count * sizeof in->holds[0]);
        in->ack_is_due = true;
    }
}

static void send_ack(communicator *node, peer *from) {
    inbox *in = &from->in;
    while (in->verdicts.count > 0 && node->now_ms > in->verdict_ms + VERDICT_KEEP_MS)
        drop_first_verdict(in);

    Wire__Verdict verdicts[VERDICTS_MAX], *pointers[VERDICTS_MAX];
    for (size_t i = 0; i < in->verdicts.count; i++) {
        verdicts[i] = (Wire__Verdict)WIRE__VERDICT__INIT;
        verdicts[i].number = in->verdicts.items[i].number;
        verdicts[i].value = in->verdicts.items[i].value;
        pointers[i] = &verdicts[i];
    }
    Wire__Ack ack = WIRE__ACK__INIT;
    ack.from = in->ack_from;
    ack.delivered = in->acknowledged = in->next - 1;
    ack.settled = in->hold_count > 0 ? in->holds[0].number - 1 : ack.delivered;
    ack.n_verdicts = in->verdicts.count;
    ack.verdicts = pointers;
    core_send_to_peer(node, from, DATAGRAM_OF(ACK, ack, &ack));
    in->ack_is_due = false;
}

/* Asking for repairs. */

static uint64_t last_to_ask(const inbox *in) {
    return MIN(in->last_known, in->next + ASK_SPAN - 1);
}

/* Bit N stands for `first` + N. */
static uint64_t missing_from(inbox *in, uint64_t first) {
    uint64_t missing = 0;
    for (uint64_t number = first; number <= last_to_ask(in); number++)
        if (!is_held(in, number))
            missing |= (uint64_t)1 << (number - first);
    return missing;
}

static void send_nack(communicator *node, peer *from, uint64_t first) {
    inbox *in = &from->in;
    Wire__Nack nack = WIRE__NACK__INIT;
    nack.first = first;
    nack.missing = missing_from(in, first);
    core_send_to_peer(node, from, DATAGRAM_OF(NACK, nack, &nack));
    in->asked_through = last_to_ask(in);
    in->ask_ms = 0;
    if (first == in->next) {
        /* The repair must wait in our receive queue, and the NACK in a similar one at the sender.
         * Loss may be random, so the second try comes quickly, and only later ones back off. */
        uint64_t path_ms = core_path_ms(node, from);
        uint64_t trip_ms = MAX(from->acks.round_trip_eighths / 8,
                               path_ms + 2 * MIN(node->waited_ms, QUEUE_DELAY_MAX_MS));
        uint64_t wait_ms = (ASK_AGAIN_MS + trip_ms) << MIN(in->unanswered_nacks / 2, 7);
        in->unanswered_nacks++;
        in->ask_again_ms = node->now_ms + MIN(wait_ms, path_ms + ASK_AGAIN_MAX_MS);
    }
}

static void ask_for_gaps(communicator *node, peer *from, uint64_t *deadline_ms) {
    inbox *in = &from->in;
    uint64_t unasked = MAX(in->next, in->asked_through + 1);
    if (in->ask_again_ms && node->now_ms >= in->ask_again_ms && unasked > in->next) {
        send_nack(node, from, in->next);
    } else if (missing_from(in, unasked)) {
        bool is_awaited = node->self.shown.is_repository || !communicator_knows_repository(node);
        if (!in->ask_ms)
            in->ask_ms =
                node->now_ms + (is_awaited ? 0 : 1 + random_below(&node->jitter, ASK_WAIT_MAX_MS));
        if (node->now_ms >= in->ask_ms)
            send_nack(node, from, unasked);
    } else {
        in->ask_ms = 0;
    }
    if (in->ask_ms)
        *deadline_ms = MIN(*deadline_ms, in->ask_ms);
    if (in->asked_through >= in->next)
        *deadline_ms = MIN(*deadline_ms, in->ask_again_ms);
}

void inbox_run(communicator *node, peer *from, uint64_t *deadline_ms) {
    inbox *in = &from->in;
    release_holds(in, node->settled_mark);
    if (from->shown.state == MEMBER_DEAD)
        return;
    if (in->ack_is_due)
        send_ack(node, from);
    if (in->last_known >= in->next)
        ask_for_gaps(node, from, deadline_ms);
    else
        in->ask_ms = in->ask_again_ms = 0;
}
