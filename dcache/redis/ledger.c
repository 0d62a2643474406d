#include "dcache/redis/ledger.h"

#include "base/core/clock.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"
#include "dcache/record_codec.h"

#include <stdlib.h>
#include <xxhash.h>

enum { FIRST_INTERVAL_MS = 50, FAILURE_PAUSE_MS = 250, REWRITE_PAUSE_MS = 1000 };

/* The hash's fields:
 *
 *     history       a sealed record of TABLE_HISTORY
 *     count         the last number given
 *     at:N          the name of the record whose number is N, modulo 4096
 *     cursor        how far the search for expired records has come
 *     tlsfarm:...   a record: its number and its end as two doubles, then its sealed value
 *
 * Deleting before writing lets these small writes through even when Redis is full. */
static const char put_script[] = REDIS_LUA_IS_LATER REDIS_LUA_NOW
    "local key, name = KEYS[1], ARGV[1] "
    "local history, old, cursor = unpack(redis.call('HMGET', key, 'history', name, 'cursor')) "
    "if not history then return false end "
    "if old and not is_later(ARGV[2], old, 17) then "
    "  return {history, (struct.unpack('>d', old))} "
    "end "
    "redis.call('HDEL', key, name) "
    "local number = redis.call('HINCRBY', key, 'count', 1) "
    "local page = redis.call('HSCAN', key, cursor or 0, 'MATCH', 'tlsfarm:*', 'COUNT', 8) "
    "for i = 1, #page[2], 2 do "
    "  if struct.unpack('>d', page[2][i + 1], 9) <= now then "
    "    redis.call('HDEL', key, page[2][i]) "
    "  end "
    "end "
    "redis.call('HSET', key, name, struct.pack('>dd', number, now + ARGV[3]) .. ARGV[2], "
    "           'at:' .. number % 4096, name, 'cursor', page[1]) "
    "return {history, number}";

/* An entry as the shelf gives one: {sealed value, milliseconds left}. */
#define LUA_ENTRY                                                                                  \
    REDIS_LUA_NOW "local function entry(stored) "                                                  \
                  "  if not stored then return {} end "                                            \
                  "  return {stored:sub(17), struct.unpack('>d', stored, 9) - now} "               \
                  "end "

static const char get_script[] = LUA_ENTRY "return entry(redis.call('HGET', KEYS[1], ARGV[1]))";

/* Arguments: `scan` and a cursor, or `tail` and the last number read; then `found` or `raise` and a
 * history, or two empty words. Gives {history, number, entries, cursor}, with no number if the tail
 * no longer reaches back far enough. */
static const char poll_script[] = REDIS_LUA_IS_LATER LUA_ENTRY
    "local key = KEYS[1] "
    "local history, count = unpack(redis.call('HMGET', key, 'history', 'count')) "
    "if ARGV[3] == 'found' and not history or "
    "   ARGV[3] == 'raise' and history and is_later(ARGV[4], history, 1) then "
    "  history = ARGV[4] "
    "  redis.call('HDEL', key, 'history') "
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

static const uint8_t history_key = TABLE_HISTORY;

bool redis_ledger_put(redis_ledger *ledger, const record *item, redis_request request) {
    redis_name field = redis_vault_name(ledger->shelf.vault, item->key);
    redis_digits keep_ms;
    request.words[0] = span_of(field.text);
    request.words[1] = redis_vault_seal(ledger->shelf.vault, item);
    request.words[2] = redis_decimal(&keep_ms, item->keep_ms);
    return redis_shelf_run(&ledger->shelf, put_script, span_of(ledger->name.text), request);
}

bool redis_ledger_get(redis_ledger *ledger, span key, redis_request request) {
    redis_name field = redis_vault_name(ledger->shelf.vault, key);
    request.words[0] = span_of(field.text);
    return redis_shelf_run(&ledger->shelf, get_script, span_of(ledger->name.text), request);
}

bool redis_ledger_place(const redisReply *reply, ledger_place *place) {
    cursor history = cursor_over(redis_reply_text(redis_reply_item(reply, 0)));
    place->history = cursor_integer(&history, 8);
    return !history.failed && redis_reply_number(redis_reply_item(reply, 1), &place->number);
}

static bool places_equal(ledger_place a, ledger_place b) {
    return a.history == b.history && a.number == b.number;
}

void redis_ledger_settle(redis_ledger *ledger) {
    tier_host *host = ledger->host;
    while (host->holds_have_ended(host, ledger->settling_hold)) {
        if (!places_equal(ledger->in_force, ledger->settling)) {
            ledger->in_force = ledger->settling;
            task_defer(ledger->advanced);
        }
        if (places_equal(ledger->settling, ledger->read))
            return;
        ledger->settling = ledger->read;
        ledger->settling_hold = host->last_hold(host);
    }
}

/* Numbers from before a break mean nothing: a failover may have given them out again. */
static void lose_place(redis_ledger *ledger, ledger_phase phase) {
    ledger->phase = phase;
    ledger->read = ledger->settling = ledger->in_force = (ledger_place){0};
    ledger->scan_cursor = 0;
    buffer_free(&ledger->seen);
}

void redis_ledger_rescan(redis_ledger *ledger) {
    ledger->must_scan = true;
}

bool redis_ledger_is_whole(const redis_ledger *ledger) {
    return ledger->phase == LEDGER_FOLLOWING && !ledger->must_scan && ledger->rewrites_waiting == 0;
}

static uint64_t digest_of(const record *item) {
    return XXH3_64bits_withSeed(item->key.data, item->key.size,
                                item->version.clock + item->version.writer);
}

static int compare_digests(const void *a, const void *b) {
    return memcmp(a, b, sizeof(uint64_t));
}

static void note_failed_rewrite(redis_ledger *ledger) {
    ledger->must_scan = true;
    ledger->next_rescan_ms = loop_now_ms(ledger->host->loop) + REWRITE_PAUSE_MS;
}

static void on_rewritten(void *owner, const redis_outcome *outcome) {
    redis_ledger *ledger = owner;
    ledger_place place;
    ledger->rewrites_waiting--;
    if (!redis_ledger_place(outcome->reply, &place))
        note_failed_rewrite(ledger);
}

static void rewrite_if_missing(void *context, const record *item) {
    redis_ledger *ledger = context;
    uint64_t digest = digest_of(item);
    span seen = buffer_span(&ledger->seen);
    if (record_table_of(item->key) == TABLE_HISTORY ||
        bsearch(&digest, seen.data, seen.size / sizeof digest, sizeof digest, compare_digests))
        return;
    if (redis_ledger_put(ledger, item, (redis_request){.done = on_rewritten, .owner = ledger}))
        ledger->rewrites_waiting++;
    else
        note_failed_rewrite(ledger);
}

static void end_scan(redis_ledger *ledger) {
    if (buffer_size(&ledger->seen) > 0)
        qsort(ledger->seen.block, buffer_size(&ledger->seen) / sizeof(uint64_t), sizeof(uint64_t),
              compare_digests);
    table_walk walk = {.classes = TABLE_CLASS_BIT(RECORD_SYSTEM), .end_slice = TABLE_SLICES};
    table_walk_step(ledger->host->table, &walk, SIZE_MAX, clock_monotonic_ms(), rewrite_if_missing,
                    ledger);
    buffer_free(&ledger->seen);

    ledger->phase = LEDGER_FOLLOWING;
    ledger->read = (ledger_place){ledger->history.clock, ledger->scan_start_number};
    if (!ledger->has_caught_up && ledger->sibling)
        redis_ledger_rescan(ledger->sibling);
    ledger->has_caught_up = true;
    ledger->host->changed(ledger->host);
}

static void take_entries(redis_ledger *ledger, const redisReply *entries) {
    for (size_t i = 0; i < redis_reply_count(entries); i++) {
        record item;
        if (!redis_shelf_read(&ledger->shelf, redis_reply_item(entries, i), &item) ||
            record_class_of(item.key) != RECORD_SYSTEM)
            continue;
        if (ledger->phase == LEDGER_SCANNING)
            buffer_append(&ledger->seen,
                          span_make(&(uint64_t){digest_of(&item)}, sizeof(uint64_t)));
        table_merge(ledger->host->table, &item, clock_monotonic_ms());
    }
}

/* The history is merged at every poll, since it must not run out while Redis has it. */
static bool take_history(redis_ledger *ledger, span sealed, bool *is_new) {
    record history;
    if (!redis_vault_open(ledger->shelf.vault, sealed, &history) ||
        record_table_of(history.key) != TABLE_HISTORY)
        return false;
    *is_new = history.version.clock != ledger->history.clock;
    if (*is_new && ledger->history.clock != 0)
        log_warning("Redis has lost its records, and perhaps revocations and purges with them; "
                    "earlier sessions take a full handshake, and cached objects are revalidated");
    ledger->history = history.version;
    table_merge(ledger->host->table, &history, clock_monotonic_ms());
    return true;
}

/* Each returns the pause before the next poll. */
static uint64_t take_scan_page(redis_ledger *ledger, const redisReply *reply, uint64_t number) {
    if (ledger->scan_cursor == 0)
        ledger->scan_start_number = number;
    ledger->phase = LEDGER_SCANNING;
    take_entries(ledger, redis_reply_item(reply, 2));
    if (!span_to_u64(redis_reply_text(redis_reply_item(reply, 3)), &ledger->scan_cursor))
        ledger->scan_cursor = 0;
    if (ledger->scan_cursor == 0)
        end_scan(ledger);
    return 0;
}

static uint64_t take_tail(redis_ledger *ledger, const redisReply *reply, uint64_t number) {
    take_entries(ledger, redis_reply_item(reply, 2));
    bool may_be_more = number > ledger->read.number;
    ledger->read.number = number;
    return may_be_more ? 0 : ledger->interval_ms;
}

static uint64_t take_poll(redis_ledger *ledger, const redis_outcome *outcome) {
    const redisReply *reply = outcome->reply;
    if (redis_reply_is_good(reply) && redis_reply_count(reply) == 0) {
        bool was_vacant = ledger->phase == LEDGER_VACANT;
        lose_place(ledger, LEDGER_VACANT);
        return was_vacant ? FIRST_INTERVAL_MS : 0;
    }
    bool is_new_history;
    if (!reply || reply->type != REDIS_REPLY_ARRAY ||
        !take_history(ledger, redis_reply_text(redis_reply_item(reply, 0)), &is_new_history)) {
        lose_place(ledger, LEDGER_UNREAD);
        return FAILURE_PAUSE_MS;
    }

    ledger->answered_ms = loop_now_ms(ledger->host->loop);
    bool continues = ledger->phase >= LEDGER_SCANNING;
    bool is_broken = continues && (is_new_history || outcome->connection != ledger->connection);
    ledger->connection = outcome->connection;
    uint64_t number;
    if (is_broken || !redis_reply_number(redis_reply_item(reply, 1), &number)) {
        lose_place(ledger, LEDGER_UNREAD);
        return 0;
    }
    return ledger->phase == LEDGER_FOLLOWING ? take_tail(ledger, reply, number)
                                             : take_scan_page(ledger, reply, number);
}

static void on_polled(void *owner, const redis_outcome *outcome) {
    redis_ledger *ledger = owner;
    ledger->is_polling = false;
    timer_set(&ledger->poll, take_poll(ledger, outcome));
    redis_ledger_settle(ledger);
}

/* Whether a vacant ledger may be founded yet, and if so whether on the history that this node has.
 * A ledger that Redis has lost starts a new one. One for a new farm key carries on the old key's.
 */
static bool may_found(const redis_ledger *ledger, bool *inherits) {
    const redis_ledger *sibling = ledger->history.clock == 0 ? ledger->sibling : NULL;
    *inherits = sibling && sibling->phase >= LEDGER_SCANNING;
    return !sibling || sibling->phase != LEDGER_UNREAD;
}

/* Fills the poll's last two arguments. */
static void offer_history(redis_ledger *ledger, span words[2]) {
    record history;
    table_read(ledger->host->table, span_make(&history_key, 1), clock_monotonic_ms(), &history,
               NULL);
    history.ttl_ms = history.keep_ms = RECORD_LIFETIME_MAX_MS;
    words[0] = words[1] = SPAN("");

    bool inherits;
    if (ledger->phase == LEDGER_VACANT && may_found(ledger, &inherits)) {
        uint64_t now = clock_wall_ms() << RECORD_CLOCK_COUNTER_BITS;
        if (!inherits)
            history.version = (record_version){MAX(now, history.version.clock + 1),
                                               (uint32_t)random_secure_u64()};
        words[0] = SPAN("found");
    } else if (ledger->history.clock != 0 && history.version.clock > ledger->history.clock) {
        words[0] = SPAN("raise");
    } else {
        return;
    }
    words[1] = redis_vault_seal(ledger->shelf.vault, &history);
}

static void on_poll(loop_timer *self) {
    redis_ledger *ledger = CONTAINER_OF(self, redis_ledger, poll);
    uint64_t now_ms = loop_now_ms(ledger->host->loop);
    if (ledger->must_scan && ledger->rewrites_waiting == 0 && now_ms >= ledger->next_rescan_ms) {
        lose_place(ledger, ledger->phase == LEDGER_VACANT ? LEDGER_VACANT : LEDGER_UNREAD);
        ledger->must_scan = false;
    }

    bool follows = ledger->phase == LEDGER_FOLLOWING;
    redis_digits from;
    redis_request request = {
        {follows ? SPAN("tail") : SPAN("scan"),
         redis_decimal(&from, follows ? ledger->read.number : ledger->scan_cursor)},
        .done = on_polled,
        .owner = ledger};
    offer_history(ledger, request.words + 2);
    ledger->is_polling =
        redis_shelf_run(&ledger->shelf, poll_script, span_of(ledger->name.text), request);
    if (!ledger->is_polling)
        on_polled(ledger, &(redis_outcome){0});
}

void redis_ledger_wake(redis_ledger *ledger) {
    if (!ledger->is_polling)
        timer_set(&ledger->poll, 0);
}

void redis_ledger_open(redis_ledger *ledger, tier_host *host, redis_shelf shelf,
                       loop_task *advanced) {
    *ledger = (redis_ledger){.host = host,
                             .shelf = shelf,
                             .name = redis_vault_fixture(shelf.vault, "ledger"),
                             .interval_ms = FIRST_INTERVAL_MS,
                             .advanced = advanced};
    timer_init(&ledger->poll, host->loop, on_poll);
}

void redis_ledger_close(redis_ledger *ledger) {
    redis_cluster_disown(ledger->shelf.cluster, ledger);
    timer_stop(&ledger->poll);
    buffer_free(&ledger->seen);
}
