#include "dcache/redis/roster.h"

#include "base/core/arena.h"
#include "base/core/clock.h"
#include "base/core/cursor.h"
#include "base/core/hash_map.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"

enum { BEAT_MS = 500, SUSPECT_MS = 2500, DEAD_MS = 5000, REQUESTS_MAX = 16384 };
enum { FORGOTTEN_MS = 3600 * 1000 }; /* as in the script */

/* Every member reads every other's entry and polls the same hash, so both intervals lengthen as the
 * farm grows. */
enum { READ_MS_PER_MEMBER = 10, POLLS_PER_SECOND_IN_ALL = 4000, LEAST_POLL_MS = 50 };

/* A field holds when it was written, as a double, and then a sealed record whose key is a 1 and the
 * member's name. Its value is: id (8), has left (1), history (8), number (8), port (2), host.
 *
 * Arguments: the field, the sealed record, and `read` or an empty word. Gives {the error of a full
 * Redis, the field's record before, Redis's time, {sealed record, its age in milliseconds}...}. A
 * member is forgotten after an hour. If Redis's clock has gone back, an entry ages from now. */
static const char sign_in_script[] = REDIS_LUA_NOW
    "local key, stamped = KEYS[1], struct.pack('>d', now) .. ARGV[2] "
    "local answer = {'', (redis.call('HGET', key, ARGV[1]) or ''):sub(9), now} "
    "local written = redis.pcall('HSET', key, ARGV[1], stamped) "
    "if type(written) == 'table' then "
    "  answer[1] = written.err " REDIS_LUA_WRITE_EVEN_IF_FULL
    "  redis.call('HSET', key, ARGV[1], stamped) "
    "end "
    "local all = ARGV[3] == 'read' and redis.call('HGETALL', key) or {} "
    "for i = 1, #all, 2 do "
    "  local age = now - struct.unpack('>d', all[i + 1]) "
    "  if age < 0 then "
    "    age = 0 "
    "    redis.call('HSET', key, all[i], struct.pack('>d', now) .. all[i + 1]:sub(9)) "
    "  end "
    "  if age > 3600000 then redis.call('HDEL', key, all[i]) "
    "  elseif all[i] ~= ARGV[1] then answer[#answer + 1] = {all[i + 1]:sub(9), age} end "
    "end "
    "return answer";

enum { FIRST_ENTRY = 3 }; /* its place in the script's answer */

/* What a heartbeat's reply needs to know of it. */
typedef struct heartbeat_note {
    uint64_t sent_wall_ms;
    bool reads;
} heartbeat_note;

typedef struct roster_entry {
    farm_member member; /* as of the reading */
    redis_log_position in_force;
    bool has_left;
} roster_entry;

typedef struct confirmation_request {
    redis_log_position place;
    tier_ticket ticket;
} confirmation_request;

static const roster_entry *entries_of(const redis_roster *roster, size_t *count) {
    *count = buffer_size(&roster->members) / sizeof(roster_entry);
    return (const void *)roster->members.block;
}

static void take_entry(redis_roster *roster, const redisReply *reply) {
    record item;
    roster_entry entry = {.member.role = FARM_PROXY};
    if (!redis_reply_number(redis_reply_item(reply, 1), &entry.member.heard_ms) ||
        !redis_sealing_open(roster->log->records.sealing,
                            redis_reply_text(redis_reply_item(reply, 0)), &item))
        return;
    snprintf(entry.member.name, sizeof entry.member.name, "%.*s",
             SPAN_ARG(span_after(item.key, 1)));
    cursor at = cursor_over(item.value);
    entry.member.id = cursor_integer(&at, 8);
    entry.has_left = cursor_integer(&at, 1) != 0;
    entry.in_force.history = cursor_integer(&at, 8);
    entry.in_force.number = cursor_integer(&at, 8);
    uint16_t port = (uint16_t)cursor_integer(&at, 2);
    entry.member.at = address_from_bytes(at.rest, port);

    uint64_t latest = roster->log->read.number;
    entry.member.lag = latest - MIN(latest, entry.in_force.number);
    if (!at.failed)
        buffer_append(&roster->members, span_make(&entry, sizeof entry));
}

static void answer_requests(redis_roster *roster) {
    tier_host *host = roster->log->host;
    size_t count;
    const roster_entry *entries = entries_of(roster, &count);
    const confirmation_request *requests = (const void *)roster->answering.block;
    for (size_t i = 0; i < buffer_size(&roster->answering) / sizeof *requests; i++) {
        for (size_t j = 0; j < count; j++)
            if (entries[j].in_force.history == requests[i].place.history &&
                entries[j].in_force.number >= requests[i].place.number)
                host->confirm(host, requests[i].ticket, entries[j].member.id);
        host->members_are_current(host, requests[i].ticket);
    }
}

/* A member that Redis has lost may still be serving, so it stays listed, as one that has confirmed
 * nothing, until it signs in again or has been silent for an hour. */
static void keep_lost_members(redis_roster *roster, const buffer *earlier) {
    memory_arena arena = {0};
    hash_map names = {0};
    size_t count;
    const roster_entry *entries = entries_of(roster, &count);
    for (size_t i = 0; i < count; i++) {
        span name = span_of(entries[i].member.name);
        if (!hash_map_find(&names, name))
            hash_map_insert(&names, ARENA_NEW(&arena, hash_entry), arena_copy(&arena, name));
    }
    entries = (const void *)earlier->block;
    for (size_t i = 0; i < buffer_size(earlier) / sizeof *entries; i++) {
        if (entries[i].has_left || hash_map_find(&names, span_of(entries[i].member.name)))
            continue;
        roster_entry lost = {.member = entries[i].member};
        lost.member.heard_ms += roster->answered_ms - roster->read_ms;
        if (lost.member.heard_ms < FORGOTTEN_MS)
            buffer_append(&roster->members, span_make(&lost, sizeof lost));
    }
    hash_map_free(&names);
    arena_free(&arena);
}

static void take_reading(redis_roster *roster, const redisReply *reply) {
    buffer earlier = roster->members;
    roster->members = (buffer){0};
    size_t count = redis_reply_count(reply);
    for (size_t i = FIRST_ENTRY; i < count; i++)
        take_entry(roster, redis_reply_item(reply, i));
    keep_lost_members(roster, &earlier);
    buffer_free(&earlier);
    roster->has_read = true;
    roster->read_ms = roster->answered_ms;
    roster->log->interval_ms = MAX(LEAST_POLL_MS, count * 1000 / POLLS_PER_SECOND_IN_ALL);
    roster->log->host->changed(roster->log->host);
    answer_requests(roster);
}

/* Compares this node's field with what it last stored there. On one connection, only another proxy
 * can have changed it. On a new one, Redis may have lost it, and other writes with it. */
static void check_own_entry(redis_roster *roster, const redis_outcome *outcome) {
    span sealed = redis_reply_text(redis_reply_item(outcome->reply, 1));
    record before = {0};
    bool is_ours =
        sealed.size > 0 && redis_sealing_open(roster->log->records.sealing, sealed, &before) &&
        before.version.writer == roster->stored.writer &&
        before.version.clock >= roster->stored.clock && before.version.clock < roster->sent.clock;
    if (!is_ours && outcome->connection_id != roster->connection_id)
        roster->lost_history = roster->stored_history;
    else if (!is_ours && sealed.size > 0)
        log_limited(LOG_WARNING,
                    "another proxy of this farm is named %s too, so purges and revocations may be "
                    "confirmed early; give each its own name",
                    roster->log->host->name);
    roster->connection_id = outcome->connection_id;
    roster->stored = roster->sent;
}

/* Once the log has been read again, its history tells a rollback from the loss of everything. After
 * the latter, Redis has no version left by which to refuse the outdated copies that proxies hold.
 */
static void check_for_rollback(redis_roster *roster) {
    const redis_log *log = roster->log;
    if (log->phase < REDIS_LOG_SCANNING || log->connection_id < roster->connection_id)
        return;
    if (roster->lost_history == log->history.clock)
        task_defer(roster->rolled_back);
    roster->lost_history = 0;
    roster->stored_history = log->history.clock;
}

/* Redis read its clock at some moment between the sending and now. */
static void compare_clocks(redis_roster *roster, const redisReply *reply, uint64_t sent_wall_ms) {
    uint64_t theirs_ms, wall_ms = clock_wall_ms();
    if (!redis_reply_number(redis_reply_item(reply, 2), &theirs_ms) || wall_ms < sent_wall_ms)
        return;
    roster->clock_lead_ms = (int64_t)(theirs_ms - MIN(MAX(theirs_ms, sent_wall_ms), wall_ms));
}

static void on_heartbeat_reply(void *owner, const redis_outcome *outcome) {
    redis_roster *roster = owner;
    roster->is_sending = false;
    if (redis_reply_count(outcome->reply) > 0) {
        roster->answered_ms = loop_now_ms(roster->send_heartbeat.loop);
        const heartbeat_note *note = outcome->note;
        check_own_entry(roster, outcome);
        check_for_rollback(roster);
        compare_clocks(roster, outcome->reply, note->sent_wall_ms);
        span error = redis_reply_text(redis_reply_item(outcome->reply, 0));
        if (error.size > 0)
            redis_cluster_note_error(roster->log->records.cluster, outcome->server, error);
        if (note->reads)
            take_reading(roster, outcome->reply);
    }
    buffer_free(&roster->answering);
    if (roster->sends_again)
        task_defer(&roster->send_heartbeat);
}

/* The same after a restart, so that a process replaces its predecessor. */
static redis_name own_field(const redis_roster *roster) {
    buffer seat = {0};
    buffer_printf(&seat, "\1%s", roster->log->host->name);
    if (roster->own.serves_at.any.sa_family != AF_UNSPEC)
        buffer_printf(&seat, "\n%s", address_format(&roster->own.serves_at).text);
    redis_name field = redis_sealing_name(roster->log->records.sealing, buffer_span(&seat));
    buffer_free(&seat);
    return field;
}

static bool send_entry(redis_roster *roster, bool has_left, bool reads) {
    redis_log *log = roster->log;
    bool has_address = roster->own.advertise.any.sa_family != AF_UNSPEC;
    buffer key = {0}, value = {0};
    buffer_printf(&key, "\1%s", log->host->name);
    buffer_append_integer(&value, log->host->id, 8);
    buffer_append_integer(&value, has_left, 1);
    buffer_append_integer(&value, log->in_force.history, 8);
    buffer_append_integer(&value, log->in_force.number, 8);
    buffer_append_integer(&value, has_address ? address_port(&roster->own.advertise) : 0, 2);
    if (has_address)
        buffer_append(&value, address_host_bytes(&roster->own.advertise));

    roster->sent.clock = MAX(roster->sent.clock + 1, clock_monotonic_us());
    record item = {.key = buffer_span(&key), .value = buffer_span(&value), .version = roster->sent};
    heartbeat_note note = {clock_wall_ms(), reads};
    redis_name field = own_field(roster);
    redis_request request = {{span_of(field.text), redis_sealing_seal(log->records.sealing, &item),
                              reads ? SPAN("read") : SPAN("")},
                             .done = on_heartbeat_reply,
                             .owner = roster,
                             .note = span_make(&note, sizeof note),
                             .always_writes = true};
    buffer_free(&key);
    buffer_free(&value);
    return redis_records_run(&log->records, sign_in_script, span_of(roster->name.text), request);
}

static void on_send_heartbeat(loop_task *self) {
    redis_roster *roster = CONTAINER_OF(self, redis_roster, send_heartbeat);
    roster->sends_again = roster->is_sending;
    if (roster->is_sending)
        return;
    timer_set(&roster->beat, BEAT_MS);

    size_t count;
    entries_of(roster, &count);
    bool reads = buffer_size(&roster->requests) > 0 ||
                 loop_now_ms(self->loop) - roster->read_ms >= count * READ_MS_PER_MEMBER;
    roster->answering = roster->requests;
    roster->requests = (buffer){0};
    roster->is_sending = send_entry(roster, false, reads);
    if (!roster->is_sending)
        buffer_free(&roster->answering);
}

static void on_beat(loop_timer *self) {
    task_defer(&CONTAINER_OF(self, redis_roster, beat)->send_heartbeat);
}

void redis_roster_open(redis_roster *roster, redis_log *log, const roster_addresses *own,
                       loop_task *rolled_back) {
    *roster = (redis_roster){.log = log,
                             .name = redis_sealing_structure_name(log->records.sealing, "members"),
                             .own = *own,
                             .sent.writer = (uint32_t)random_secure_u64(),
                             .rolled_back = rolled_back};
    task_init(&roster->send_heartbeat, log->host->loop, on_send_heartbeat);
    timer_init(&roster->beat, log->host->loop, on_beat);
}

void redis_roster_leave(redis_roster *roster) {
    send_entry(roster, true, false);
}

void redis_roster_close(redis_roster *roster) {
    redis_cluster_disown(roster->log->records.cluster, roster);
    task_cancel(&roster->send_heartbeat);
    timer_stop(&roster->beat);
    buffer_free(&roster->members);
    buffer_free(&roster->requests);
    buffer_free(&roster->answering);
}

void redis_roster_ask(redis_roster *roster, redis_log_position place, tier_ticket ticket) {
    confirmation_request request = {place, ticket};
    if (buffer_size(&roster->requests) < REQUESTS_MAX * sizeof request)
        buffer_append(&roster->requests, span_make(&request, sizeof request));
    task_defer(&roster->send_heartbeat);
}

/* Between readings, a member's silence grows only by the time for which Redis has not answered
 * us. */
void redis_roster_visit(const redis_roster *roster, tier_member_visitor *visit, void *context) {
    uint64_t unheard_ms = loop_now_ms(roster->send_heartbeat.loop) - roster->answered_ms;
    size_t count;
    const roster_entry *entries = entries_of(roster, &count);
    for (size_t i = 0; i < count; i++) {
        farm_member member = entries[i].member;
        member.heard_ms += unheard_ms;
        member.has_left = entries[i].has_left;
        if (entries[i].has_left || member.heard_ms >= DEAD_MS)
            member.state = FARM_DEAD;
        else if (member.heard_ms >= SUSPECT_MS)
            member.state = FARM_SUSPECT;
        visit(context, &member);
    }
}
