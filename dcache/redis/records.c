#include "dcache/redis/records.h"

#include "dcache/records/record_codec.h"

enum { EVAL_WORDS = 4 };

/* A full Redis lets a script go on writing once it has deleted, so a tombstone always fits. The
 * script deletes only then, because in a migrating slot it may not write a key that is gone. */
static const char put_script[] =
    REDIS_LUA_IS_LATER "local old = redis.call('GET', KEYS[1]) "
                       "if old and not is_later(ARGV[1], old, 1) then "
                       "  if old:sub(1, 12) == ARGV[1]:sub(1, 12) then return 0 end "
                       "  return {old, redis.call('PTTL', KEYS[1])} "
                       "end "
                       "local written = redis.pcall('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]) "
                       "if ARGV[3] ~= 'tombstone' or not (written.err or ''):find('OOM') then "
                       "  return written "
                       "end "
                       "redis.call('DEL', KEYS[1]) "
                       "return redis.pcall('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])";

static const char get_script[] = "return {redis.call('GET', KEYS[1]), redis.call('PTTL', KEYS[1])}";

bool redis_records_run(const redis_records *records, const char *script, span name,
                       redis_request request) {
    memmove(request.words + EVAL_WORDS, request.words,
            (REDIS_WORDS_MAX - EVAL_WORDS) * sizeof(span));
    memcpy(request.words, (span[]){SPAN("EVAL"), span_of(script), SPAN("1"), name},
           EVAL_WORDS * sizeof(span));
    return redis_cluster_send(records->cluster, redis_slot_of(name), &request);
}

bool redis_records_put(const redis_records *records, const record *item, redis_request request) {
    redis_name name = redis_sealing_name(records->sealing, item->key);
    span key = span_of(name.text), value = redis_sealing_seal(records->sealing, item);
    decimal_digits digits;
    span keep_ms = span_decimal(&digits, item->keep_ms);

    /* A session is written once, so there is nothing to compare it with. */
    if (record_class_of(item->key) == RECORD_SESSION && item->ttl_ms > 0) {
        span words[] = {SPAN("SET"), key, value, SPAN("PX"), keep_ms};
        memcpy(request.words, words, sizeof words);
        return redis_cluster_send(records->cluster, redis_slot_of(key), &request);
    }
    span words[] = {value, keep_ms, item->ttl_ms > 0 ? SPAN("live") : SPAN("tombstone")};
    memcpy(request.words, words, sizeof words);
    request.awaits_replicas = true;
    return redis_records_run(records, put_script, key, request);
}

bool redis_records_may_retry(const redis_records *records, span key) {
    redis_name name = redis_sealing_name(records->sealing, key);
    return redis_cluster_may_retry(records->cluster, redis_slot_of(span_of(name.text)));
}

bool redis_records_get(const redis_records *records, span name, redis_request request) {
    return redis_records_run(records, get_script, name, request);
}

bool redis_records_read(const redis_records *records, const redisReply *reply, record *item) {
    span value = redis_reply_text(redis_reply_item(reply, 0));
    uint64_t left_ms;
    if (value.size == 0 || !redis_reply_number(redis_reply_item(reply, 1), &left_ms) ||
        !redis_sealing_open(records->sealing, value, item))
        return false;
    record_age(item, item->keep_ms - MIN(item->keep_ms, left_ms));
    return item->keep_ms > 0;
}
