#include "dcache/redis/roster.h"

#include "base/core/arena.h"
#include "base/core/clock.h"
#include "base/core/cursor.h"
#include "base/core/hash_map.h"
#include "base/core/random.h"
#include "base/core/units.h"
#include "base/telemetry/log.h"

enum { BEAT_MS = 500, SUSPECT_MS = 2500, DEAD_MS = 5000, REQUESTS_MAX = 16384 };
enum { FORGOTTEN_MS = 3600 * 1000 }; /* as in the script */

/* Every member reads every other's entry and polls the same hash, so both intervals lengthen as the
 * farm grows. */
enum { READ_MS_PER_MEMBER = 10, POLLS_PER_SECOND_IN_ALL = 4000, LEAST_POLL_MS = 50 };

/* A field holds when it was written, as a double, and then a sealed record whose key is a 1 and the
 * member's name. Its value is: id (8), has left (1), history (8), number (8), port (2), host. In
 * place of a version it has how far Redis's clock is ahead of the member's, in milliseconds, and a
 * number that counts its heartbeats from a random start. Release 0.1 leaves both 0.
 *
 * Arguments: the field, the sealed record, `read` or an empty word, and a field to remove or an
 * empty word. Gives {the error of a full Redis, the field's record before, Redis's time, {sealed
 * record, its age in milliseconds}...}. A member is forgotten after an hour. If Redis's clock has
 * gone back, an entry ages from now. */
static const char heartbeat_script[] = REDIS_LUA_NOW
    "local key, stamped = KEYS[1], struct.pack('>d', now) .. ARGV[2] "
    "local answer = {'', (redis.call('HGET', key, ARGV[1]) or ''):sub(9), now} "
    "local written = redis.pcall('HSET', key, ARGV[1], stamped) "
    "if type(written) == 'table' then "
    "  answer[1] = written.err " REDIS_LUA_WRITE_EVEN_IF_FULL
    "  redis.call('HSET', key, ARGV[1], stamped) "
    "end "
    "if ARGV[4] ~= '' then redis.call('HDEL', key, ARGV[4]) end "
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
    clock_reading sent;
    bool reads;
} heartbeat_note;

typedef struct roster_entry {
    farm_member member; /* as of the reading */
    redis_log_position in_force;
    bool has_left;
} roster_entry;

typedef struct confirmation_request {
    redis_log_position position;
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

    if (item.version.writer != 0)
        entry.member.clock_offset_ms =
            (int64_t)((uint64_t)roster->clocks.lead_ms - item.version.clock);
    entry.member.round_trip_ms = redis_cluster_round_trip_ms(roster->log->records.cluster);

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
            if (entries[j].in_force.history == requests[i].position.history &&
                entries[j].in_force.number >= requests[i].position.number)
                host->confirm(host, requests[i].ticket, entries[j].member.id);
        host->members_are_current(host, requests[i].ticket);
    }
}

/* A member that Redis has lost may still be serving, so it stays listed, as one that has confirmed
 * nothing, until its next heartbeat, or has been silent for an hour. */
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

/* The same after a restart, so that a process replaces its predecessor. */
static redis_name own_field(const redis_roster *roster) {
    buffer identity = {0};
    buffer_printf(&identity, "\1%s", roster->log->host->name);
    if (address_is_set(&roster->own.serves_at))
        buffer_printf(&identity, "\n%s", address_format(&roster->own.serves_at).text);
    if (roster->field_suffix != 0)
        buffer_append_integer(&identity, roster->field_suffix, 8);
    redis_name field = redis_sealing_name(roster->log->records.sealing, buffer_span(&identity));
    buffer_free(&identity);
    return field;
}

/* With a peer tier beside Redis, that one looks after this node's id and the time that it loses. */
static bool knows_only_redis(const redis_roster *roster) {
    return !address_is_set(&roster->own.advertise);
}

/* Two processes in one field would be confirmed as one. The other may be a clone, with the same id
 * and the same state in its random generator. */
static void leave_shared_field(redis_roster *roster) {
    log_limited(LOG_WARNING, "another proxy of this farm is named %s too; give each its own name",
                roster->log->host->name);
    roster->shared_field = own_field(roster);
    random_from_kernel(&roster->field_suffix, sizeof roster->field_suffix);
    uint64_t id;
    random_from_kernel(&id, sizeof id);
    if (knows_only_redis(roster))
        roster->log->host->id = id;
    roster->sends_again = true;
}

/* Compares this node's field with what it last stored there. On one connection, only another proxy
 * can have changed it. On a new one, Redis may have lost it, and other writes with it; but after a
 * leap of time it is more likely this node that has gone back. */
static void check_own_entry(redis_roster *roster, const redis_outcome *outcome, bool has_leapt) {
    span sealed = redis_reply_text(redis_reply_item(outcome->reply, 1));
    record before;
    bool is_ours = sealed.size > 0 &&
                   redis_sealing_open(roster->log->records.sealing, sealed, &before) &&
                   before.version.writer - roster->stored < roster->sent - roster->stored;
    roster->shared_field = (redis_name){0};
    if (!is_ours && outcome->connection_id != roster->connection_id)
        roster->lost_history = has_leapt ? 0 : roster->stored_history;
    else if (!is_ours && sealed.size > 0 && !roster->has_lent_field)
        leave_shared_field(roster);
    roster->has_lent_field = roster->is_paused;
    roster->connection_id = outcome->connection_id;
    roster->stored = roster->sent;
}

/* A replica may have this node's last heartbeat and still lack the writes that followed it. */
static void check_for_failover(redis_roster *roster) {
    uint64_t count = redis_cluster_failover_count(roster->log->records.cluster);
    if (count != roster->failovers_seen)
        roster->lost_history = roster->stored_history;
    roster->failovers_seen = count;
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

/* Returns whether Redis's clock has leapt. Of two rosters, the first to see lost time would age the
 * table and the other age it again, so only the one with the greater key id does. */
static bool follow_clocks(redis_roster *roster, const redisReply *reply, clock_reading sent) {
    const redis_log *log = roster->log;
    uint64_t redis_ms;
    if (!redis_reply_number(redis_reply_item(reply, 2), &redis_ms))
        return false;
    redis_clock_findings found =
        redis_clocks_compare(&roster->clocks, sent, redis_ms, clock_read_both());
    bool is_in_charge = !log->sibling || redis_sealing_key_id(log->records.sealing) >
                                             redis_sealing_key_id(log->sibling->records.sealing);
    if (found.lost_ms > 0 && knows_only_redis(roster) && is_in_charge) {
        log_warning("Redis's clock shows that this host stood still for %s; its records have aged "
                    "by as much",
                    units_format_duration(found.lost_ms).text);
        table_lose_time(log->host->table, found.lost_ms);
        redis_log_rescan(roster->log);
    }
    return found.has_leapt;
}

static void on_heartbeat_reply(void *owner, const redis_outcome *outcome) {
    redis_roster *roster = owner;
    roster->is_sending = false;
    if (redis_reply_count(outcome->reply) > 0) {
        roster->answered_ms = loop_now_ms(roster->send_heartbeat.loop);
        const heartbeat_note *note = outcome->note;
        bool has_leapt = follow_clocks(roster, outcome->reply, note->sent);
        check_own_entry(roster, outcome, has_leapt);
        check_for_failover(roster);
        check_for_rollback(roster);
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

static bool send_entry(redis_roster *roster, bool has_left, bool reads) {
    redis_log *log = roster->log;
    bool has_address = !knows_only_redis(roster);
    buffer key = {0}, value = {0};
    buffer_printf(&key, "\1%s", log->host->name);
    buffer_append_integer(&value, log->host->id, 8);
    buffer_append_integer(&value, has_left, 1);
    buffer_append_integer(&value, log->in_force.history, 8);
    buffer_append_integer(&value, log->in_force.number, 8);
    buffer_append_integer(&value, has_address ? address_port(&roster->own.advertise) : 0, 2);
    if (has_address)
        buffer_append(&value, address_host_bytes(&roster->own.advertise));

    record_version stamp = {(uint64_t)roster->clocks.lead_ms, ++roster->sent};
    record item = {.key = buffer_span(&key), .value = buffer_span(&value), .version = stamp};
    heartbeat_note note = {clock_read_both(), reads};
    redis_name field = own_field(roster);
    redis_request request = {{span_of(field.text), redis_sealing_seal(log->records.sealing, &item),
                              reads ? SPAN("read") : SPAN(""), span_of(roster->shared_field.text)},
                             .done = on_heartbeat_reply,
                             .owner = roster,
                             .note = span_make(&note, sizeof note),
                             .always_writes = true};
    buffer_free(&key);
    buffer_free(&value);
    return redis_records_run(&log->records, heartbeat_script, span_of(roster->name.text), request);
}

static void on_send_heartbeat(loop_task *self) {
    redis_roster *roster = CONTAINER_OF(self, redis_roster, send_heartbeat);
    roster->sends_again = roster->is_sending;
    if (roster->is_sending || roster->is_paused)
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
                             .rolled_back = rolled_back};
    roster->sent = roster->stored = (uint32_t)random_secure_u64();
    task_init(&roster->send_heartbeat, log->host->loop, on_send_heartbeat);
    timer_init(&roster->beat, log->host->loop, on_beat);
}

void redis_roster_pause(redis_roster *roster, bool is_paused) {
    roster->is_paused = is_paused;
    roster->has_lent_field = true;
    task_defer(&roster->send_heartbeat);
}

void redis_roster_leave(redis_roster *roster) {
    if (!roster->is_paused)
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

void redis_roster_ask(redis_roster *roster, redis_log_position position, tier_ticket ticket) {
    confirmation_request request = {position, ticket};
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
