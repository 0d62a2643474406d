#include "dcache/replication/writes.h"

#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "dcache/replication/sync_plan.h"
#include "dcache/replication/wire_record.h"

enum {
    AWAITED_MAX = 256 * 1024,
    SLOW_DISK_MS = 500, /* after this, the repositories that have settled a write will do */
    GIVE_UP_MS = 10000,
};

METRIC_COUNTER(writes_sent, METRICS_FARM, "tlsfarm_farm_writes_sent_total",
               "Records that this node wrote and sent to the farm.");
METRIC_COUNTER(writes_deferred, METRICS_FARM, "tlsfarm_farm_writes_deferred_total",
               "Records that found the send queue full, and were left for a sync.");
METRIC_COUNTER(writes_received, METRICS_FARM, "tlsfarm_farm_writes_received_total",
               "Records that other nodes wrote and sent here.");

typedef struct awaited {
    tier_ticket ticket;
    message_range range;
    uint64_t published_ms;
    unsigned place; /* in its batch */
    bool by_everyone;
} awaited;

void writes_free(writes *outgoing) {
    buffer_free_secret(&outgoing->batch);
    buffer_free(&outgoing->awaited_sessions);
    buffer_free(&outgoing->awaited_durable);
}

/* Sending. */

static void await(replicator *self, const awaited *write, bool is_published) {
    writes *outgoing = &self->outgoing;
    buffer *queue = outgoing->batched[write->place].is_durable ? &outgoing->awaited_durable
                                                               : &outgoing->awaited_sessions;
    if (is_published && buffer_size(queue) < AWAITED_MAX * sizeof *write)
        buffer_append(queue, span_make(write, sizeof *write));
    else
        self->host->answer(self->host, write->ticket, TIER_UNAVAILABLE);
}

void writes_publish(replicator *self) {
    writes *outgoing = &self->outgoing;
    if (outgoing->count == 0)
        return;
    awaited write = {.published_ms = self->now_ms,
                     .by_everyone = !communicator_knows_repository(self->net)};
    unsigned flags = write.by_everyone ? PUBLISH_EVERYONE_ACKNOWLEDGES : 0;
    for (size_t i = 0; i < outgoing->count; i++)
        flags |= outgoing->batched[i].is_durable ? PUBLISH_DURABLE : 0;

    bool is_published = communicator_publish(self->net, buffer_span(&outgoing->batch), flags,
                                             self->now_ms, &write.range);
    metric_add(is_published ? &writes_sent : &writes_deferred, outgoing->count);
    if (!is_published) {
        log_limited(LOG_WARNING, "farm: writes come faster than the farm takes them; "
                                 "some will spread late, by a sync");
        sync_plan_note_unsent(self);
    }
    for (; write.place < outgoing->count; write.place++)
        if ((write.ticket = outgoing->batched[write.place].ticket))
            await(self, &write, is_published);

    size_t size = buffer_size(&outgoing->batch);
    explicit_bzero(outgoing->batch.block, size);
    buffer_consume(&outgoing->batch, size);
    outgoing->count = 0;
}

void writes_add(replicator *self, const record *item, tier_ticket ticket, uint64_t now_ms) {
    writes *outgoing = &self->outgoing;
    Replica__Record written = wire_record_of(item);
    self->now_ms = now_ms;
    if (outgoing->count == BATCH_RECORDS_MAX ||
        buffer_size(&outgoing->batch) + wire_record_size(&written) > PIECE_SIZE_MAX)
        writes_publish(self);
    wire_record_append(&outgoing->batch, &written);
    outgoing->batched[outgoing->count].ticket = ticket;
    outgoing->batched[outgoing->count++].is_durable = record_class_of(item->key) != RECORD_SESSION;
}

/* Checking acknowledgements. */

/* Where one message stands with the members that must keep it. */
typedef struct tally {
    unsigned kept, expected, slow;
    uint64_t refused; /* a bit for each record */
} tally;

static tally count_receipts(const replicator *self, const awaited *write, bool is_durable) {
    tally count = {0};
    member_list members = communicator_members(self->net);
    for (size_t i = 0; i < members.count; i++) {
        const member *who = members.items[i];
        if (who->state == MEMBER_DEAD || !(who->is_repository || write->by_everyone))
            continue;
        uint64_t verdict;
        receipt given = communicator_receipt(who, write->range, &verdict);
        bool disk_is_slow = given == RECEIPT_DELIVERED &&
                            self->now_ms >= write->published_ms + who->round_trip_ms + SLOW_DISK_MS;
        if (given == RECEIPT_SETTLED || (given == RECEIPT_DELIVERED && !is_durable)) {
            count.kept++;
            count.refused |= verdict;
        } else if (given != RECEIPT_NEVER) {
            ++*(member_is_responsive(who) && !disk_is_slow ? &count.expected : &count.slow);
        }
    }
    return count;
}

/* False while the write must wait. A session gives up on slow members, as its client is waiting and
 * loses at worst a resumption. */
static bool check_acks(const replicator *self, const awaited *write, tally count, bool is_durable,
                       tier_answer *answer) {
    *answer = TIER_UNAVAILABLE;
    if (self->now_ms >= write->published_ms + GIVE_UP_MS)
        return true;
    if (!communicator_has_sent(self->net, write->range) || count.expected > 0)
        return false;
    if (count.refused >> write->place & 1)
        *answer = TIER_FULL;
    else if (count.kept > 0 || self->host->role == FARM_REPOSITORY ||
             communicator_is_whole_farm(self->net))
        *answer = TIER_DONE;
    return *answer != TIER_UNAVAILABLE || !is_durable || count.slow == 0;
}

static void check_queue(replicator *self, buffer *queue, bool is_durable) {
    uint64_t counted_for = 0;
    tally count = {0};
    while (buffer_size(queue) > 0) {
        awaited write;
        tier_answer answer;
        memcpy(&write, buffer_span(queue).data, sizeof write);
        if (write.range.last != counted_for)
            count = count_receipts(self, &write, is_durable);
        counted_for = write.range.last;
        if (!check_acks(self, &write, count, is_durable, &answer))
            return;
        buffer_consume(queue, sizeof write);
        self->host->answer(self->host, write.ticket, answer);
    }
    buffer_rest(queue);
}

void writes_check_acks(replicator *self) {
    check_queue(self, &self->outgoing.awaited_sessions, false);
    check_queue(self, &self->outgoing.awaited_durable, true);
}

/* Receiving. */

delivery writes_apply(replicator *self, span message, uint64_t age_ms) {
    record items[BATCH_RECORDS_MAX];
    size_t count = COUNT_OF(items);
    if (!wire_batch_read(message, age_ms, items, &count)) {
        log_limited(LOG_WARNING, "farm: refused a member's writes, which cannot be read");
        return (delivery){.verdict = UINT64_MAX};
    }
    for (size_t i = 0; i < count; i++)
        table_expect(self->host->table, items[i].key);
    delivery result = {0};
    for (size_t i = 0; i < count; i++) {
        table_result merged = table_merge_unasked(self->host->table, &items[i], self->now_ms);
        if (merged != TABLE_INVALID && record_class_of(items[i].key) == RECORD_SESSION)
            continue;
        /* Even a stale record is acknowledged only after the next save: the record that replaced it
         * may not be on disk yet. */
        result.mark = self->host->merged_mark;
        result.is_declined |= merged == TABLE_DECLINED;
        if (merged == TABLE_FULL || merged == TABLE_INVALID)
            result.verdict |= (uint64_t)1 << i;
    }
    metric_add(&writes_received, count);
    return result;
}
