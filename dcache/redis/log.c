#include "dcache/redis/log.h"

#include "base/core/clock.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"
#include "dcache/records/record_codec.h"

#include <stdlib.h>
#include <xxhash.h>

enum { FIRST_INTERVAL_MS = 50, FAILURE_PAUSE_MS = 250, REWRITE_PAUSE_MS = 1000 };
enum { REMOVALS_PER_COMMAND = 256 };

/* An entry in the form that redis_records_get gives: {sealed value, milliseconds left}. */
#define LUA_ENTRY                                                                                  \
    REDIS_LUA_NOW "local function entry(stored) "                                                  \
                  "  if not stored then return {} end "                                            \
                  "  return {stored:sub(17), struct.unpack('>d', stored, 9) - now} "               \
                  "end "

/* The hash's fields:
 *
 *     history       a sealed record of TABLE_HISTORY
 *     count         the last number given
 *     at:N          the name of the record whose number is N, modulo 4096
 *     cursor        how far the search for expired records has come
 *     tlsfarm:...   a record: its number and its end as two doubles, then its sealed value
 */
static const char put_script[] = REDIS_LUA_IS_LATER LUA_ENTRY
    "local key, name = KEYS[1], ARGV[1] "
    "local history, old, cursor = unpack(redis.call('HMGET', key, 'history', name, 'cursor')) "
    "if not history then return false end "
    "if old and not is_later(ARGV[2], old, 17) then "
    "  local is_same = old:sub(17, 28) == ARGV[2]:sub(1, 12) "
    "  return {history, (struct.unpack('>d', old)), entry(not is_same and old)} "
    "end " REDIS_LUA_WRITE_EVEN_IF_FULL "local number = redis.call('HINCRBY', key, 'count', 1) "
    "local page = redis.call('HSCAN', key, cursor or 0, 'MATCH', 'tlsfarm:*', 'COUNT', 8) "
    "for i = 1, #page[2], 2 do "
    "  if struct.unpack('>d', page[2][i + 1], 9) <= now then "
    "    redis.call('HDEL', key, page[2][i]) "
    "  end "
    "end "
    "redis.call('HSET', key, name, struct.pack('>dd', number, now + ARGV[3]) .. ARGV[2], "
    "           'at:' .. number % 4096, name, 'cursor', page[1]) "
    "return {history, number}";

static const char get_script[] = LUA_ENTRY "return entry(redis.call('HGET', KEYS[1], ARGV[1]))";

/* Arguments: `scan` and a cursor, or `tail` and the last number read; then `found` or `raise` and a
 * history, or two empty words. Gives {history, number, entries, cursor}, with no number if the tail
 * no longer reaches back far enough. */
static const char poll_script[] = REDIS_LUA_IS_LATER LUA_ENTRY
    "local key = KEYS[1] "
    "local history, count = unpack(redis.call('HMGET', key, 'history', 'count')) "
    "if ARGV[3] == 'found' and not history or "
    "   ARGV[3] == 'raise' and history and is_later(ARGV[4], history, 1) then "
    "  history = ARGV[4] " REDIS_LUA_WRITE_EVEN_IF_FULL
    "  redis.call('HSET', key, 'history', history) "
    "end "
    "if not history then return {} end "
    "count = tonumber(count or 0) "
    "local entries = {} "
    "if ARGV[1] == 'scan' then "
    "  local page = redis.call('HSCAN', key, ARGV[2], 'MATCH', 'tlsfarm:*', 'COUNT', 256) "
    "  for i = 2, #page[2], 2 do entries[i / 2] = entry(page[2][i]) end "
    "  return {history, count, entries, page[1]} "
    "end "
    "local from = tonumber(ARGV[2]) "
    "if from > count or count - from > 4096 then return {history} end "
    "local last = math.min(count, from + 256) "
    "for number = from + 1, last do "
    "  local name = redis.call('HGET', key, 'at:' .. number % 4096) "
    "  entries[number - from] = entry(name and redis.call('HGET', key, name)) "
    "end "
    "return {history, last, entries}";

/* Argument: a list of a field's name, after its size (1), and a version (12). A field that holds
 * another version by now is left alone. */
static const char remove_script[] =
    "local at = 1 "
    "while at <= #ARGV[1] do "
    "  local name, version "
    "  name, version, at = struct.unpack('Bc0c12', ARGV[1], at) "
    "  if (redis.call('HGET', KEYS[1], name) or ''):sub(17, 28) == version then "
    "    redis.call('HDEL', KEYS[1], name) "
    "  end "
    "end "
    "return 0";

static const uint8_t history_key = TABLE_HISTORY;

bool redis_log_put(redis_log *log, const record *item, redis_request request) {
    redis_name field = redis_sealing_name(log->records.sealing, item->key);
    decimal_digits keep_ms;
    request.words[0] = span_of(field.text);
    request.words[1] = redis_sealing_seal(log->records.sealing, item);
    request.words[2] = span_decimal(&keep_ms, item->keep_ms);
    request.awaits_replicas = true;
    return redis_records_run(&log->records, put_script, span_of(log->name.text), request);
}

bool redis_log_get(redis_log *log, span key, redis_request request) {
    redis_name field = redis_sealing_name(log->records.sealing, key);
    request.words[0] = span_of(field.text);
    return redis_records_run(&log->records, get_script, span_of(log->name.text), request);
}

bool redis_log_read_position(const redisReply *reply, redis_log_position *position) {
    cursor history = cursor_over(redis_reply_text(redis_reply_item(reply, 0)));
    position->history = cursor_integer(&history, 8);
    return !history.failed && redis_reply_number(redis_reply_item(reply, 1), &position->number);
}

void redis_log_take_later(redis_log *log, const redisReply *reply) {
    record later;
    if (redis_records_read(&log->records, redis_reply_item(reply, 2), &later) &&
        record_class_of(later.key) == RECORD_SYSTEM)
        table_merge(log->host->table, &later, clock_monotonic_ms());
}

static bool positions_equal(redis_log_position a, redis_log_position b) {
    return a.history == b.history && a.number == b.number;
}

void redis_log_settle(redis_log *log) {
    tier_host *host = log->host;
    while (host->holds_have_ended(host, log->settling_hold)) {
        if (!positions_equal(log->in_force, log->settling)) {
            log->in_force = log->settling;
            task_defer(log->advanced);
        }
        if (positions_equal(log->settling, log->read))
            return;
        log->settling = log->read;
        log->settling_hold = host->last_hold(host);
    }
}

/* Numbers read before the connection broke mean nothing: a failover may have given them out
 * again. */
static void lose_position(redis_log *log, redis_log_phase phase) {
    log->phase = phase;
    log->read = log->settling = log->in_force = (redis_log_position){0};
    log->scan_cursor = 0;
    buffer_free(&log->seen);
    buffer_free(&log->voided);
}

void redis_log_rescan(redis_log *log) {
    log->must_scan = true;
}

bool redis_log_is_whole(const redis_log *log) {
    return log->phase == REDIS_LOG_FOLLOWING && !log->must_scan && log->rewrites_waiting == 0;
}

static uint64_t digest_of(const record *item) {
    return XXH3_64bits_withSeed(item->key.data, item->key.size,
                                item->version.clock + item->version.writer);
}

static int compare_digests(const void *a, const void *b) {
    return memcmp(a, b, sizeof(uint64_t));
}

static void note_failed_rewrite(redis_log *log) {
    log->must_scan = true;
    log->next_rescan_ms = loop_now_ms(log->host->loop) + REWRITE_PAUSE_MS;
}

static void on_rewritten(void *owner, const redis_outcome *outcome) {
    redis_log *log = owner;
    redis_log_position position;
    log->rewrites_waiting--;
    if (!redis_log_read_position(outcome->reply, &position))
        note_failed_rewrite(log);
}

static void rewrite_if_missing(void *context, const record *item) {
    redis_log *log = context;
    uint64_t digest = digest_of(item);
    span seen = buffer_span(&log->seen);
    if (record_table_of(item->key) == TABLE_HISTORY ||
        bsearch(&digest, seen.data, seen.size / sizeof digest, sizeof digest, compare_digests))
        return;
    if (redis_cluster_may_retry(log->records.cluster, redis_slot_of(span_of(log->name.text))) &&
        redis_log_put(log, item,
                      (redis_request){.done = on_rewritten, .owner = log, .is_retry = true}))
        log->rewrites_waiting++;
    else
        note_failed_rewrite(log);
}

static void note_voided(redis_log *log, const record *item) {
    redis_name field = redis_sealing_name(log->records.sealing, item->key);
    buffer_append_vector(&log->voided, span_of(field.text), 1);
    buffer_append_integer(&log->voided, item->version.clock, 8);
    buffer_append_integer(&log->voided, item->version.writer, 4);
}

/* Removes the purges that a purge of everything has made void, in batches that keep Redis busy for
 * a few milliseconds. What fails to go is met again by a later scan. */
static void remove_voided(redis_log *log) {
    span rest = buffer_span(&log->voided);
    for (bool was_sent = true; was_sent && rest.size > 0;) {
        size_t entry_size = 1 + (size_t)(uint8_t)rest.data[0] + 12; /* names have one length */
        span batch = span_first(rest, REMOVALS_PER_COMMAND * entry_size);
        was_sent = redis_records_run(&log->records, remove_script, span_of(log->name.text),
                                     (redis_request){.words = {batch}});
        rest = span_after(rest, batch.size);
    }
}

static void end_scan(redis_log *log) {
    if (buffer_size(&log->seen) > 0)
        qsort(log->seen.block, buffer_size(&log->seen) / sizeof(uint64_t), sizeof(uint64_t),
              compare_digests);
    table_walk walk = {.classes = TABLE_CLASS_BIT(RECORD_SYSTEM), .end_slice = TABLE_SLICES};
    table_walk_step(log->host->table, &walk, SIZE_MAX, clock_monotonic_ms(), rewrite_if_missing,
                    log);
    buffer_free(&log->seen);

    /* While the log is not whole, Redis may lack the very purge that made the others void. */
    log->phase = REDIS_LOG_FOLLOWING;
    if (redis_log_is_whole(log))
        remove_voided(log);
    buffer_free(&log->voided);
    log->read = (redis_log_position){log->history.clock, log->scan_start_number};
    if (!log->has_caught_up && log->sibling)
        redis_log_rescan(log->sibling);
    log->has_caught_up = true;
    log->host->changed(log->host);
}

static void take_entries(redis_log *log, const redisReply *entries) {
    for (size_t i = 0; i < redis_reply_count(entries); i++) {
        record item;
        if (!redis_records_read(&log->records, redis_reply_item(entries, i), &item) ||
            record_class_of(item.key) != RECORD_SYSTEM)
            continue;
        if (log->phase == REDIS_LOG_SCANNING)
            buffer_append(&log->seen, span_make(&(uint64_t){digest_of(&item)}, sizeof(uint64_t)));
        if (log->phase == REDIS_LOG_SCANNING && table_purge_is_void(log->host->table, &item))
            note_voided(log, &item);
        table_merge(log->host->table, &item, clock_monotonic_ms());
    }
}

/* The history is merged at every poll, since it must not run out while Redis has it. */
static bool take_history(redis_log *log, span sealed, bool *is_new) {
    record history;
    if (!redis_sealing_open(log->records.sealing, sealed, &history) ||
        record_table_of(history.key) != TABLE_HISTORY)
        return false;
    *is_new = history.version.clock != log->history.clock;
    if (*is_new && log->history.clock != 0)
        log_warning("Redis has lost its records, and perhaps revocations and purges with them; "
                    "earlier sessions take a full handshake, and cached objects are revalidated");
    log->history = history.version;
    table_merge(log->host->table, &history, clock_monotonic_ms());
    return true;
}

/* Each returns the pause before the next poll. */
static uint64_t take_scan_page(redis_log *log, const redisReply *reply, uint64_t number) {
    if (log->scan_cursor == 0)
        log->scan_start_number = number;
    log->phase = REDIS_LOG_SCANNING;
    take_entries(log, redis_reply_item(reply, 2));
    if (!span_to_u64(redis_reply_text(redis_reply_item(reply, 3)), &log->scan_cursor))
        log->scan_cursor = 0;
    if (log->scan_cursor == 0)
        end_scan(log);
    return 0;
}

static uint64_t take_tail(redis_log *log, const redisReply *reply, uint64_t number) {
    take_entries(log, redis_reply_item(reply, 2));
    bool may_be_more = number > log->read.number;
    log->read.number = number;
    return may_be_more ? 0 : log->interval_ms;
}

static uint64_t take_poll(redis_log *log, const redis_outcome *outcome) {
    const redisReply *reply = outcome->reply;
    if (redis_reply_is_good(reply) && redis_reply_count(reply) == 0) {
        bool was_absent = log->phase == REDIS_LOG_ABSENT;
        lose_position(log, REDIS_LOG_ABSENT);
        return was_absent ? FIRST_INTERVAL_MS : 0;
    }
    bool is_new_history;
    if (!reply || reply->type != REDIS_REPLY_ARRAY ||
        !take_history(log, redis_reply_text(redis_reply_item(reply, 0)), &is_new_history)) {
        lose_position(log, REDIS_LOG_UNREAD);
        return FAILURE_PAUSE_MS;
    }

    log->answered_ms = loop_now_ms(log->host->loop);
    bool continues = log->phase >= REDIS_LOG_SCANNING;
    bool is_broken = continues && (is_new_history || outcome->connection_id != log->connection_id);
    log->connection_id = outcome->connection_id;
    uint64_t number;
    if (is_broken || !redis_reply_number(redis_reply_item(reply, 1), &number)) {
        lose_position(log, REDIS_LOG_UNREAD);
        return 0;
    }
    return log->phase == REDIS_LOG_FOLLOWING ? take_tail(log, reply, number)
                                             : take_scan_page(log, reply, number);
}

static void on_polled(void *owner, const redis_outcome *outcome) {
    redis_log *log = owner;
    log->is_polling = false;
    timer_set(&log->poll, take_poll(log, outcome));
    redis_log_settle(log);
}

/* Whether a log that Redis lacks may be created yet, and if so whether with this node's history
 * record. A log that Redis has lost starts a new history. The log of a new farm key continues the
 * old key's. */
static bool may_create(const redis_log *log, bool *inherits) {
    const redis_log *sibling = log->history.clock == 0 ? log->sibling : NULL;
    *inherits = sibling && sibling->phase >= REDIS_LOG_SCANNING;
    return !sibling || sibling->phase != REDIS_LOG_UNREAD;
}

/* A new history must end the sessions of every earlier epoch, whatever the clocks said then. */
static uint64_t clock_for_new_history(const redis_log *log, uint64_t known_history) {
    record revoked_all;
    table_read(log->host->table, span_make(&(uint8_t){TABLE_REVOCATIONS}, 1), clock_monotonic_ms(),
               &revoked_all, NULL);
    uint64_t now = clock_wall_ms() << RECORD_CLOCK_COUNTER_BITS;
    return MAX(now, MAX(known_history, revoked_all.version.clock) + 1);
}

/* Fills the poll's last two arguments. */
static void offer_history(redis_log *log, span words[2]) {
    record history;
    table_read(log->host->table, span_make(&history_key, 1), clock_monotonic_ms(), &history, NULL);
    history.ttl_ms = history.keep_ms = RECORD_LIFETIME_MAX_MS;
    words[0] = words[1] = SPAN("");

    bool inherits;
    if (log->phase == REDIS_LOG_ABSENT && may_create(log, &inherits)) {
        if (!inherits)
            history.version = (record_version){clock_for_new_history(log, history.version.clock),
                                               (uint32_t)random_secure_u64()};
        words[0] = SPAN("found");
    } else if (log->history.clock != 0 && history.version.clock > log->history.clock) {
        words[0] = SPAN("raise");
    } else {
        return;
    }
    words[1] = redis_sealing_seal(log->records.sealing, &history);
}

static void on_poll(loop_timer *self) {
    redis_log *log = CONTAINER_OF(self, redis_log, poll);
    uint64_t now_ms = loop_now_ms(log->host->loop);
    if (log->must_scan && log->rewrites_waiting == 0 && now_ms >= log->next_rescan_ms) {
        lose_position(log, log->phase == REDIS_LOG_ABSENT ? REDIS_LOG_ABSENT : REDIS_LOG_UNREAD);
        log->must_scan = false;
    }

    bool follows = log->phase == REDIS_LOG_FOLLOWING;
    decimal_digits from;
    redis_request request = {{follows ? SPAN("tail") : SPAN("scan"),
                              span_decimal(&from, follows ? log->read.number : log->scan_cursor)},
                             .done = on_polled,
                             .owner = log};
    offer_history(log, request.words + 2);
    log->is_polling =
        redis_records_run(&log->records, poll_script, span_of(log->name.text), request);
    if (!log->is_polling)
        on_polled(log, &(redis_outcome){0});
}

void redis_log_wake(redis_log *log) {
    if (!log->is_polling)
        timer_set(&log->poll, 0);
}

void redis_log_open(redis_log *log, tier_host *host, redis_records records, loop_task *advanced) {
    *log = (redis_log){.host = host,
                       .records = records,
                       .name = redis_sealing_structure_name(records.sealing, "ledger"),
                       .interval_ms = FIRST_INTERVAL_MS,
                       .advanced = advanced};
    timer_init(&log->poll, host->loop, on_poll);
}

void redis_log_close(redis_log *log) {
    redis_cluster_disown(log->records.cluster, log);
    timer_stop(&log->poll);
    buffer_free(&log->voided);
    buffer_free(&log->seen);
}
