#include "dcache/redis/broadcasts.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/telemetry/metrics.h"

/* While nobody listens, how often that is checked. */
enum { IDLE_CHECK_MS = 250 };

#define BATCH_MOST_BYTES (16 * KIB)

/* One batch leaves in each round trip. An urgent message is worth sending however late. */
#define UNSENT_MOST_BYTES (256 * KIB)
#define UNSENT_MOST_BYTES_IF_URGENT (16 * MIB)

METRIC_COUNTER(dropped_bytes, METRICS_PROXY, "tlsfarm_redis_broadcast_dropped_bytes_total",
               "Invalidations and rate-limit reports given up because Redis failed or was behind.");

/* A batch is a sealed record under this key. Its value is the sender's id (8), the batch's serial
 * (8) and how long it waited to be sent (2, ms); then for each message its kind (2), its length (2)
 * and its payload. */
#define BATCH_KEY SPAN("\1\0broadcasts")

#define LUA_MAY_PUBLISH REDIS_LUA_MAY("'PUBLISH', key, ''")

/* The hash has `first` and `last`, the numbers of the batches that it holds, and a field for each
 * number: when it was written, as a double, and then the sealed batch. A batch stays for 2 s, and
 * at most 512 stay.
 *
 * Arguments: the last number read; a batch to append, or an empty word; and 1 to publish that batch
 * too, or else 0. Gives {the last number, {sealed batch, its age in milliseconds}...}. A full Redis
 * appends nothing. After a failover or a flush the numbers may have gone back, and all the batches
 * are given. */
static const char exchange_script[] = REDIS_LUA_NOW
    "local key = KEYS[1] "
    "local first, last = unpack(redis.call('HMGET', key, 'first', 'last')) "
    "first, last = tonumber(first or 1), tonumber(last or 0) "
    "local function stored(number) return redis.call('HGET', key, string.format('%d', number)) end "
    "local answer, from = {last}, tonumber(ARGV[1]) "
    "if from > last then from = 0 end "
    "for number = math.max(from + 1, first, last - 511), last do "
    "  local batch = stored(number) "
    "  if batch then "
    "    answer[#answer + 1] = {batch:sub(9), math.max(0, now - struct.unpack('>d', batch))} "
    "  end "
    "end "
    "if ARGV[2] ~= '' and type(redis.pcall('HSET', key, 'last', string.format('%d', last + 1), "
    "    string.format('%d', last + 1), struct.pack('>d', now) .. ARGV[2])) ~= 'table' then "
    "  last = last + 1 "
    "  answer[1] = last "
    "end "
    "if ARGV[3] == '1' and " LUA_MAY_PUBLISH "then "
    "  redis.pcall('PUBLISH', key, ARGV[2]) "
    "end "
    "local oldest = first "
    "while first <= last do "
    "  local batch = stored(first) "
    "  if batch and last - first < 512 and now - struct.unpack('>d', "
    "batch) < 2000 then break end "
    "  redis.call('HDEL', key, string.format('%d', first)) "
    "  first = first + 1 "
    "  if first - oldest > 512 then first = last + 1 end "
    "end "
    "if first > oldest then redis.call('HSET', key, 'first', "
    "string.format('%d', first)) end "
    "return answer";

typedef struct broadcast_sender {
    uint64_t id, serial;
} broadcast_sender;

static bool is_new_batch(redis_broadcasts *queue, uint64_t sender_id, uint64_t serial) {
    if (!queue->senders)
        queue->senders = memory_zeroed(BROADCAST_SENDERS, sizeof *queue->senders);
    broadcast_sender *sender = &queue->senders[sender_id % BROADCAST_SENDERS];
    if (sender->id == sender_id && serial <= sender->serial)
        return false;
    *sender = (broadcast_sender){sender_id, serial};
    return true;
}

/* A batch that `was_published` will be polled too, so only its urgent messages are taken. */
static void take_batch(redis_broadcasts *queue, span sealed, uint64_t delay_ms,
                       bool was_published) {
    tier_host *host = queue->log->host;
    record batch;
    if (!redis_sealing_open(queue->log->records.sealing, sealed, &batch) ||
        !span_equal(batch.key, BATCH_KEY))
        return;
    cursor at = cursor_over(batch.value);
    farm_broadcast message = {.sender_id = cursor_integer(&at, 8)};
    uint64_t serial = cursor_integer(&at, 8);
    message.age_ms = cursor_integer(&at, 2) + delay_ms;
    if (message.sender_id == host->id ||
        (!was_published && !is_new_batch(queue, message.sender_id, serial)))
        return;
    while (at.rest.size > 0) {
        message.kind = (broadcast_kind)cursor_integer(&at, 2);
        message.payload = cursor_vector(&at, 2);
        if (!at.failed && (!was_published || broadcast_is_urgent(message.kind)))
            host->take_broadcast(host, &message);
    }
}

static void on_published(redis_channel *channel, span sealed) {
    take_batch(CONTAINER_OF(channel, redis_broadcasts, channel), sealed, 0, true);
}

static void on_polled(void *owner, const redis_outcome *outcome) {
    redis_broadcasts *queue = owner;
    const redisReply *reply = outcome->reply;
    queue->is_polling = false;

    uint64_t now_ms = loop_now_ms(queue->poll.loop);
    if (redis_reply_number(redis_reply_item(reply, 0), &queue->position)) {
        redis_channel_keep_open(&queue->channel, now_ms);
    } else {
        metric_add(&dropped_bytes, queue->sending_bytes + buffer_size(&queue->unsent));
        buffer_free(&queue->unsent);
    }
    for (size_t i = 1; i < redis_reply_count(reply); i++) {
        const redisReply *entry = redis_reply_item(reply, i);
        uint64_t stored_ms;
        if (redis_reply_number(redis_reply_item(entry, 1), &stored_ms))
            take_batch(queue, redis_reply_text(redis_reply_item(entry, 0)),
                       MIN(stored_ms, UINT32_MAX) + now_ms - queue->polled_ms, false);
    }
    timer_set(&queue->poll, buffer_size(&queue->unsent) > 0 ? 0 : queue->log->interval_ms);
}

/* The whole messages at the front of `unsent` that fit in a batch. */
static span next_messages(const redis_broadcasts *queue, bool *has_urgent) {
    span unsent = buffer_span(&queue->unsent);
    cursor at = cursor_over(unsent);
    while (at.rest.size > 0 && unsent.size - at.rest.size < BATCH_MOST_BYTES) {
        *has_urgent |= broadcast_is_urgent((broadcast_kind)cursor_integer(&at, 2));
        cursor_vector(&at, 2);
    }
    return span_first(unsent, unsent.size - at.rest.size);
}

/* Empty if nothing waits. Lasts until something else is sealed. */
static span seal_next_batch(redis_broadcasts *queue, bool *has_urgent) {
    span messages = next_messages(queue, has_urgent);
    queue->sending_bytes = messages.size;
    if (messages.size == 0)
        return SPAN("");
    buffer value = {0};
    buffer_append_integer(&value, queue->log->host->id, 8);
    buffer_append_integer(&value, ++queue->serial, 8);
    buffer_append_integer(&value, MIN(queue->polled_ms - queue->unsent_since_ms, UINT16_MAX), 2);
    buffer_append(&value, messages);
    buffer_consume(&queue->unsent, messages.size);
    buffer_rest(&queue->unsent);

    span sealed = redis_sealing_seal(queue->log->records.sealing,
                                     &(record){.key = BATCH_KEY, .value = buffer_span(&value)});
    buffer_free(&value);
    return sealed;
}

static void on_poll(loop_timer *poll) {
    redis_broadcasts *queue = CONTAINER_OF(poll, redis_broadcasts, poll);
    tier_host *host = queue->log->host;
    bool is_listening = host->hears_broadcasts && host->hears_broadcasts(host);
    if (!is_listening && buffer_size(&queue->unsent) == 0) {
        timer_set(poll, IDLE_CHECK_MS);
        return;
    }
    queue->polled_ms = loop_now_ms(poll->loop);
    decimal_digits position;
    bool has_urgent = false;
    span batch = seal_next_batch(queue, &has_urgent);
    const redis_request request = {
        {span_decimal(&position, queue->position), batch, has_urgent ? SPAN("1") : SPAN("0")},
        .done = on_polled,
        .owner = queue};
    queue->is_polling = redis_records_run(&queue->log->records, exchange_script,
                                          span_of(queue->name.text), request);
    if (!queue->is_polling)
        on_polled(queue, &(redis_outcome){0});
}

void redis_broadcasts_open(redis_broadcasts *queue, const redis_log *log) {
    *queue = (redis_broadcasts){
        .log = log, .name = redis_sealing_structure_name(log->records.sealing, "broadcasts")};
    queue->channel = (redis_channel){
        .records = &log->records, .name = span_of(queue->name.text), .published = on_published};
    timer_init(&queue->poll, log->host->loop, on_poll);
    timer_set(&queue->poll, 0);
}

void redis_broadcasts_close(redis_broadcasts *queue) {
    redis_cluster_disown(queue->log->records.cluster, queue);
    redis_channel_close(&queue->channel);
    timer_stop(&queue->poll);
    buffer_free(&queue->unsent);
    free(queue->senders);
}

void redis_broadcasts_send(redis_broadcasts *queue, broadcast_kind kind, span payload) {
    if (buffer_size(&queue->unsent) >=
        (broadcast_is_urgent(kind) ? UNSENT_MOST_BYTES_IF_URGENT : UNSENT_MOST_BYTES)) {
        metric_add(&dropped_bytes, payload.size);
        return;
    }
    if (buffer_size(&queue->unsent) == 0)
        queue->unsent_since_ms = loop_now_ms(queue->poll.loop);
    buffer_append_integer(&queue->unsent, kind, 2);
    buffer_append_vector(&queue->unsent, payload, 2);
    if (!queue->is_polling)
        timer_set(&queue->poll, 0);
}
