/* Redis as the second tier. Names in Redis depend on the farm key, so each key has a keyspace of
 * its own. While the key file lists two, every write goes to both and every look-up asks both. */
#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"
#include "dcache/records/purge_record.h"
#include "dcache/redis/backlog.h"
#include "dcache/redis/broadcasts.h"
#include "dcache/redis/copier.h"
#include "dcache/redis/roster.h"
#include "dcache/tier/advice.h"

enum { ALONE_AFTER_MS = 2000, STALLED_AFTER_MS = 1000, READY_POLL_MS = 10 };

typedef struct keyspace {
    redis_records records;
    redis_log log;
    redis_roster roster;
    redis_broadcasts broadcasts;
} keyspace;

typedef struct redis_tier {
    second_tier interface;
    tier_host *host;
    roster_addresses own;
    redis_cluster *cluster;
    keyspace *keyspaces[FARM_KEYS_MAX]; /* in the key file's order */
    size_t keyspace_count;
    redis_copier copiers[FARM_KEYS_MAX]; /* into each keyspace, while there are two */

    loop_task cluster_changed, rolled_back;
    bool was_up, is_ready;
    loop_timer await_ready;
    uint64_t started_ms;
    redis_backlog backlog;
} redis_tier;

/* What a reply needs to know of its request. Only as much of `key` is copied as is used. */
typedef struct request_note {
    tier_ticket ticket;
    uint32_t key_id;
    record_version version; /* of a write */
    bool frees_purges;      /* so the log is to be read again, and cleared of them */
    size_t keyspaces_asked; /* by a look-up, with what they have said so far */
    tier_answer answer;
    size_t key_size;
    char key[RECORD_KEY_MAX];
} request_note;

static redis_tier *tier_of(second_tier *interface) {
    return CONTAINER_OF(interface, redis_tier, interface);
}

static span request_note_key(const request_note *note) {
    return span_make(note->key, note->key_size);
}

static void request_note_init(request_note *note, span key, tier_ticket ticket) {
    memset(note, 0, offsetof(request_note, key));
    note->ticket = ticket;
    note->key_size = key.size;
    memcpy(note->key, key.data, key.size);
}

static redis_request request_for(redis_tier *tier, const keyspace *space, request_note *note,
                                 redis_done *done) {
    note->key_id = redis_sealing_key_id(space->records.sealing);
    return (redis_request){.done = done,
                           .owner = tier,
                           .note = {(char *)note, offsetof(request_note, key) + note->key_size}};
}

/* NULL once that key has left the key file. */
static keyspace *keyspace_for(const redis_tier *tier, uint32_t key_id) {
    for (size_t i = 0; i < tier->keyspace_count; i++)
        if (redis_sealing_key_id(tier->keyspaces[i]->records.sealing) == key_id)
            return tier->keyspaces[i];
    return NULL;
}

static bool has_read_a_log(const redis_tier *tier) {
    bool has_read = false;
    for (size_t i = 0; i < tier->keyspace_count; i++)
        has_read |= tier->keyspaces[i]->log.has_caught_up;
    return has_read;
}

static void answer(redis_tier *tier, tier_ticket ticket, tier_answer result) {
    if (ticket != 0)
        tier->host->answer(tier->host, ticket, result);
}

static void send_later(redis_tier *tier, const request_note *note) {
    keyspace *space = keyspace_for(tier, note->key_id);
    if (record_class_of(request_note_key(note)) == RECORD_SYSTEM) {
        if (space)
            redis_log_rescan(&space->log);
    } else {
        redis_backlog_add(&tier->backlog, note->key_id, request_note_key(note));
    }
}

/* Merges the later state that Redis has kept in place of a write. The write counts as overtaken,
 * and so as done, unless that version is ahead of this node's clock: it may then be the older one,
 * and only a repeat of the write, stamped after it, will hold. */
static tier_answer take_later_state(redis_tier *tier, keyspace *space, const redisReply *reply) {
    record later;
    if (!redis_records_read(&space->records, reply, &later))
        return TIER_DONE;
    table_merge(tier->host->table, &later, clock_monotonic_ms());
    uint64_t written_ms = later.version.clock >> RECORD_CLOCK_COUNTER_BITS;
    return written_ms > clock_wall_ms() + CLOCK_TOLERANCE_MS ? TIER_UNAVAILABLE : TIER_DONE;
}

static void on_written(void *owner, const redis_outcome *outcome) {
    redis_tier *tier = owner;
    const request_note *note = outcome->note;
    record_class kind = record_class_of(request_note_key(note));
    bool is_full = span_starts_with(redis_reply_error(outcome->reply), SPAN("OOM"));
    if (redis_reply_is_good(outcome->reply) && outcome->reply->type != REDIS_REPLY_NIL) {
        keyspace *space = keyspace_for(tier, note->key_id);
        if (space && note->frees_purges)
            redis_log_rescan(&space->log);
        bool is_state = space && kind == RECORD_STATE;
        answer(tier, note->ticket,
               is_state ? take_later_state(tier, space, outcome->reply) : TIER_DONE);
    } else if (is_full && kind == RECORD_STATE && note->ticket != 0) {
        table_forget(tier->host->table, request_note_key(note), note->version,
                     clock_monotonic_ms());
        answer(tier, note->ticket, TIER_FULL);
    } else {
        if (!is_full || kind != RECORD_SESSION)
            send_later(tier, note);
        answer(tier, note->ticket, TIER_UNAVAILABLE);
    }
}

static void write_to(redis_tier *tier, keyspace *space, const record *item, tier_ticket ticket,
                     bool is_retry) {
    request_note note;
    request_note_init(&note, item->key, ticket);
    note.version = item->version;
    note.frees_purges = purge_record_floors(item).size > 0;
    redis_request request = request_for(tier, space, &note, on_written);
    request.is_retry = is_retry;
    bool was_sent = record_class_of(item->key) == RECORD_SYSTEM
                        ? redis_log_put(&space->log, item, request)
                        : redis_records_put(&space->records, item, request);
    if (!was_sent)
        on_written(tier, &(redis_outcome){.note = &note});
}

/* Other proxies do not see this node's writes, so they must be told of versions that lie in the
 * future. Otherwise their delete of a whole table would miss those. */
static void mark_future_version(redis_tier *tier, const record *item) {
    if (record_class_of(item->key) != RECORD_STATE)
        return;
    uint64_t redis_ms =
        redis_clocks_estimate_ms(&tier->keyspaces[0]->roster.clocks, clock_read_both());
    if (redis_ms == 0 ||
        item->version.clock >> RECORD_CLOCK_COUNTER_BITS <= redis_ms + CLOCK_TOLERANCE_MS)
        return;
    buffer room = {0};
    record mark;
    if (table_mark_clock(tier->host->table, item, (table_time){clock_monotonic_ms(), redis_ms},
                         &room, &mark))
        for (size_t i = 0; i < tier->keyspace_count; i++)
            write_to(tier, tier->keyspaces[i], &mark, 0, false);
    buffer_free(&room);
}

/* Every member reads under this node's first key, so that keyspace's reply is the acknowledgement.
 */
static void tier_write(second_tier *interface, const record *item, tier_ticket ticket) {
    redis_tier *tier = tier_of(interface);
    mark_future_version(tier, item);
    for (size_t i = 0; i < tier->keyspace_count; i++)
        write_to(tier, tier->keyspaces[i], item, i == 0 ? ticket : 0, false);
}

static bool resend(redis_backlog *backlog, uint32_t key_id, span key) {
    redis_tier *tier = CONTAINER_OF(backlog, redis_tier, backlog);
    keyspace *space = keyspace_for(tier, key_id);
    space = space ? space : tier->keyspaces[0];
    record item;
    if (!table_read(tier->host->table, key, clock_monotonic_ms(), &item, NULL))
        return true;
    if (!redis_cluster_is_up(tier->cluster) || !redis_records_may_retry(&space->records, key))
        return false;
    mark_future_version(tier, &item);
    buffer value = {0};
    if (table_read(tier->host->table, key, clock_monotonic_ms(), &item, &value))
        write_to(tier, space, &item, 0, true);
    buffer_free_secret(&value);
    return true;
}

/* Redis keeps the later of two versions, so every proxy can offer it all that it holds. */
static void on_rolled_back(loop_task *self) {
    redis_tier *tier = CONTAINER_OF(self, redis_tier, rolled_back);
    log_warning("Redis has gone back to an earlier state, or may have in a failover; writing back "
                "the state held here");
    redis_backlog_add_all_state(&tier->backlog,
                                redis_sealing_key_id(tier->keyspaces[0]->records.sealing));
}

/* Takes in a record that a look-up found, and writes back later state that Redis has lost. */
static void take_found(redis_tier *tier, const record *item, uint32_t key_id) {
    record held;
    if (table_merge(tier->host->table, item, clock_monotonic_ms()) == TABLE_STALE &&
        record_class_of(item->key) == RECORD_STATE &&
        table_read(tier->host->table, item->key, clock_monotonic_ms(), &held, NULL) &&
        record_version_is_later(held.version, item->version))
        redis_backlog_add(&tier->backlog, key_id, item->key);
}

static redis_done on_looked_up;

/* A hit ends a session's look-up; state may have a later version in the other keyspace. */
static void ask_next_keyspace(redis_tier *tier, request_note *note) {
    span key = request_note_key(note);
    bool is_settled = note->answer == TIER_DONE && record_class_of(key) == RECORD_SESSION;
    while (!is_settled && note->keyspaces_asked < tier->keyspace_count) {
        keyspace *space = tier->keyspaces[note->keyspaces_asked++];
        redis_request request = request_for(tier, space, note, on_looked_up);
        if (record_class_of(key) == RECORD_SYSTEM
                ? redis_log_get(&space->log, key, request)
                : redis_records_get(&space->records,
                                    span_of(redis_sealing_name(space->records.sealing, key).text),
                                    request))
            return;
        if (note->answer == TIER_MISSING)
            note->answer = TIER_UNAVAILABLE;
    }
    answer(tier, note->ticket, note->answer);
}

static void on_looked_up(void *owner, const redis_outcome *outcome) {
    redis_tier *tier = owner;
    request_note note;
    memcpy(&note, outcome->note,
           offsetof(request_note, key) + ((const request_note *)outcome->note)->key_size);
    const keyspace *space = keyspace_for(tier, note.key_id);
    record item;
    if (space && redis_records_read(&space->records, outcome->reply, &item) &&
        span_equal(item.key, request_note_key(&note))) {
        take_found(tier, &item, note.key_id);
        note.answer = TIER_DONE;
    } else if ((!redis_reply_is_good(outcome->reply) || outcome->is_from_replica) &&
               note.answer == TIER_MISSING) {
        note.answer = TIER_UNAVAILABLE;
    }
    ask_next_keyspace(tier, &note);
}

/* Until the log has been read, a record might be one that it revokes or deletes. */
static void tier_look_up(second_tier *interface, span key, tier_ticket ticket) {
    if (!has_read_a_log(tier_of(interface))) {
        answer(tier_of(interface), ticket, TIER_UNAVAILABLE);
        return;
    }
    request_note note;
    request_note_init(&note, key, ticket);
    note.answer = TIER_MISSING;
    ask_next_keyspace(tier_of(interface), &note);
}

/* The members are asked only once this node knows the log's history and the record's latest
 * version. A revocation of all sessions is written again if either is later than it. */
static void on_position_known(void *owner, const redis_outcome *outcome) {
    const request_note *note = outcome->note;
    keyspace *space = keyspace_for(owner, note->key_id);
    redis_log_position position;
    if (!space || !redis_log_read_position(outcome->reply, &position))
        return;
    redis_log_take_later(&space->log, outcome->reply);
    if (position.history == space->log.history.clock)
        redis_roster_ask(&space->roster, position, note->ticket);
}

/* Writing the record again tells where it lies, even after a failover has moved it. */
static void tier_ask_in_force(second_tier *interface, span key, record_version version,
                              tier_ticket ticket) {
    redis_tier *tier = tier_of(interface);
    record item;
    buffer value = {0};
    request_note note;
    request_note_init(&note, key, ticket);
    if (table_read(tier->host->table, key, clock_monotonic_ms(), &item, &value) &&
        !record_version_is_later(version, item.version) &&
        !redis_log_put(&tier->keyspaces[0]->log, &item,
                       request_for(tier, tier->keyspaces[0], &note, on_position_known)))
        redis_log_rescan(&tier->keyspaces[0]->log);
    buffer_free_secret(&value);
}

/* Each connection sends at the end of the loop's turn. */
static void tier_flush(second_tier *interface) {
    (void)interface;
}

/* Every member reads under this node's first key. */
static void tier_broadcast(second_tier *interface, broadcast_kind kind, span payload) {
    redis_broadcasts_send(&tier_of(interface)->keyspaces[0]->broadcasts, kind, payload);
}

static void tier_host_advanced(second_tier *interface) {
    redis_tier *tier = tier_of(interface);
    for (size_t i = 0; i < tier->keyspace_count; i++)
        redis_log_settle(&tier->keyspaces[i]->log);
}

static keyspace *keyspace_create(redis_tier *tier, const farm_key *key) {
    keyspace *made = NEW(keyspace);
    made->records = (redis_records){tier->cluster, redis_sealing_create(key)};
    redis_log_open(&made->log, tier->host, made->records, &made->roster.send_heartbeat);
    redis_roster_open(&made->roster, &made->log, &tier->own, &tier->rolled_back);
    redis_broadcasts_open(&made->broadcasts, &made->log);
    return made;
}

static void keyspace_destroy(keyspace *ended) {
    redis_broadcasts_close(&ended->broadcasts);
    redis_roster_close(&ended->roster);
    redis_log_close(&ended->log);
    redis_sealing_destroy(ended->records.sealing);
    free(ended);
}

static void wake_keyspaces(redis_tier *tier) {
    for (size_t i = 0; i < tier->keyspace_count; i++) {
        redis_log_wake(&tier->keyspaces[i]->log);
        task_defer(&tier->keyspaces[i]->roster.send_heartbeat);
    }
}

static void stop_copiers(redis_tier *tier) {
    for (size_t i = 0; i < FARM_KEYS_MAX; i++)
        redis_copier_stop(&tier->copiers[i]);
}

static void tier_set_keys(second_tier *interface, const farm_keys *keys) {
    redis_tier *tier = tier_of(interface);
    stop_copiers(tier);
    keyspace *keyspaces[FARM_KEYS_MAX] = {0};
    for (size_t i = 0; i < keys->count; i++) {
        keyspaces[i] = keyspace_for(tier, keys->items[i].id);
        if (keyspaces[i])
            redis_log_rescan(&keyspaces[i]->log);
        else
            keyspaces[i] = keyspace_create(tier, &keys->items[i]);
    }
    for (size_t i = 0; i < tier->keyspace_count; i++)
        if (tier->keyspaces[i] != keyspaces[0] && tier->keyspaces[i] != keyspaces[1])
            keyspace_destroy(tier->keyspaces[i]);

    tier->keyspace_count = keys->count;
    for (size_t i = 0; i < keys->count; i++) {
        tier->keyspaces[i] = keyspaces[i];
        keyspaces[i]->log.sibling = keyspaces[1 - i] ? &keyspaces[1 - i]->log : NULL;
    }
    for (size_t i = 0; keyspaces[0] && keyspaces[1] && i < FARM_KEYS_MAX; i++)
        redis_copier_start(&tier->copiers[i], tier->host->loop, keyspaces[1 - i]->records,
                           keyspaces[i]->records, keys->items[0].id);
    wake_keyspaces(tier);
}

/* A node waits for as long as Redis keeps answering, and otherwise starts with what it has. */
static bool keyspace_is_awaited(const redis_tier *tier, const keyspace *waiting) {
    uint64_t now_ms = loop_now_ms(tier->host->loop);
    bool is_early = now_ms - tier->started_ms < ALONE_AFTER_MS;
    if (waiting->log.has_caught_up)
        return is_early && !waiting->roster.has_read;
    return is_early || now_ms - waiting->log.answered_ms < STALLED_AFTER_MS;
}

/* A node that starts without Redis cannot tell what was purged while it was stopped. It writes a
 * history record of its own, which makes its cache revalidate. That record's version is so early
 * that any real one replaces it. */
static void assume_lost_history(redis_tier *tier) {
    uint8_t key = TABLE_HISTORY;
    record history = {span_make(&key, 1),
                      SPAN(""),
                      {.clock = 1 + (uint64_t)(uint32_t)random_secure_u64()},
                      RECORD_LIFETIME_MAX_MS,
                      RECORD_LIFETIME_MAX_MS};
    table_merge(tier->host->table, &history, clock_monotonic_ms());
}

static void on_await_ready(loop_timer *self) {
    redis_tier *tier = CONTAINER_OF(self, redis_tier, await_ready);
    for (size_t i = 0; i < tier->keyspace_count; i++)
        if (keyspace_is_awaited(tier, tier->keyspaces[i])) {
            timer_set(self, READY_POLL_MS);
            return;
        }
    if (!tier->keyspaces[0]->log.has_caught_up)
        assume_lost_history(tier);
    tier->is_ready = true;
    tier->host->changed(tier->host);
}

static bool keyspace_is_whole(const redis_tier *tier, size_t index) {
    return tier->copiers[index].is_done && redis_log_is_whole(&tier->keyspaces[index]->log);
}

static tier_status tier_report(second_tier *interface) {
    redis_tier *tier = tier_of(interface);
    bool is_up = redis_cluster_is_up(tier->cluster), has_two_keys = tier->keyspace_count > 1;
    return (tier_status){
        .ready = tier->is_ready,
        .source = FARM_SOURCE_SECOND_TIER, /* or it has assumed its history lost */
        .lacks_past = is_up && !has_read_a_log(tier),
        .acknowledges = is_up,
        .answers = is_up,
        .holds_state = true,
        .state_room_bytes = SIZE_MAX,
        .trouble = redis_cluster_trouble(tier->cluster),
        .round_trip_ms = redis_cluster_round_trip_ms(tier->cluster),
        .clock_offset_ms = is_up ? tier->keyspaces[0]->roster.clocks.lead_ms : 0,
        .changing_key = has_two_keys && !(keyspace_is_whole(tier, 0) && keyspace_is_whole(tier, 1)),
    };
}

static void tier_visit_members(second_tier *interface, tier_member_visitor *visit, void *context) {
    redis_roster_visit(&tier_of(interface)->keyspaces[0]->roster, visit, context);
}

static void on_cluster_changed(loop_task *self) {
    redis_tier *tier = CONTAINER_OF(self, redis_tier, cluster_changed);
    bool is_up = redis_cluster_is_up(tier->cluster);
    if (is_up && !tier->was_up)
        wake_keyspaces(tier);
    tier->was_up = is_up;
    tier->host->changed(tier->host);
}

static void tier_start(second_tier *interface) {
    redis_tier *tier = tier_of(interface);
    tier->started_ms = loop_now_ms(tier->host->loop);
    redis_cluster_start(tier->cluster);
    timer_set(&tier->await_ready, READY_POLL_MS);
}

static void tier_pause(second_tier *interface, bool is_paused) {
    redis_tier *tier = tier_of(interface);
    for (size_t i = 0; i < tier->keyspace_count; i++)
        redis_roster_pause(&tier->keyspaces[i]->roster, is_paused);
}

static void tier_close(second_tier *interface) {
    redis_tier *tier = tier_of(interface);
    stop_copiers(tier);
    for (size_t i = 0; i < tier->keyspace_count; i++) {
        redis_roster_leave(&tier->keyspaces[i]->roster);
        keyspace_destroy(tier->keyspaces[i]);
    }
    redis_cluster_close(tier->cluster);
    task_cancel(&tier->cluster_changed);
    timer_stop(&tier->await_ready);
    task_cancel(&tier->rolled_back);
    redis_backlog_close(&tier->backlog);
    free(tier);
}

static const tier_methods methods = {
    .start = tier_start,
    .write = tier_write,
    .flush = tier_flush,
    .look_up = tier_look_up,
    .ask_in_force = tier_ask_in_force,
    .broadcast = tier_broadcast,
    .host_advanced = tier_host_advanced,
    .set_keys = tier_set_keys,
    .status = tier_report,
    .visit_members = tier_visit_members,
    .pause = tier_pause,
    .close = tier_close,
};

second_tier *redis_tier_open(tier_host *host, const farm_options *options, const farm_keys *keys,
                             fault *why) {
    redis_tier *tier = NEW(redis_tier);
    *tier = (redis_tier){
        .interface = {&methods}, .host = host, .own = {options->advertise, options->serves_at}};
    task_init(&tier->cluster_changed, host->loop, on_cluster_changed);
    timer_init(&tier->await_ready, host->loop, on_await_ready);
    task_init(&tier->rolled_back, host->loop, on_rolled_back);
    redis_backlog_open(&tier->backlog, host, resend);
    tier->cluster =
        redis_cluster_open(host->loop, options, host->lookup_wait_ms, &tier->cluster_changed, why);
    if (!tier->cluster) {
        free(tier);
        return NULL;
    }
    tier_set_keys(&tier->interface, keys);
    return &tier->interface;
}
