#include "dcache/replication/lookups.h"

#include "base/core/memory.h"
#include "dcache/replication/notes.h"
#include "dcache/replication/wire_record.h"

enum {
    PART_SIZE = 1024,
    RETRY_MS = 10,
    QUICK_TRIES = 5,
    TRIES_BEFORE_PEERS = 2, /* the repositories may have died a moment ago */
    MISS_STANDS_MS = 200,   /* after this, one "missing" ends the wait for the others */
    LOOK_UP_MS = 2000,
};

_Static_assert(RECORD_VALUE_MAX <= 64 * PART_SIZE, "a part has a bit in 64");
_Static_assert(RECORD_KEY_MAX + 64 <= PIECE_SIZE_MAX && PART_SIZE + 80 <= PIECE_SIZE_MAX,
               "a note fits a datagram");

typedef struct look_up {
    list link;
    uint64_t id;
    tier_ticket ticket;
    uint64_t begun_ms, retry_ms;
    uint64_t path_ms; /* the longest round trip to those asked, with some margin */
    unsigned tries;
    bool asks_peers;
    bool is_in_doubt; /* a repository that lacks it may be behind one that is away */
    ARRAY_OF(const member *) lacking; /* those who have said so */

    /* A long value comes in parts, which add up across tries. */
    record_version version;
    char *value;
    size_t value_size;
    uint64_t parts_held;

    size_t key_size;
    char key[];
} look_up;

static size_t part_count(size_t value_size) {
    return MAX((value_size + PART_SIZE - 1) / PART_SIZE, 1);
}

static bool is_same_version(record_version a, record_version b) {
    return a.clock == b.clock && a.writer == b.writer;
}

/* Asking for a record. */

static void free_look_up(lookup_state *lookups, look_up *search) {
    lookups->by_id[search->id % LOOK_UPS_MAX] = NULL;
    list_remove(&search->link);
    memory_free_secret(search->value, search->value_size);
    free(search->lacking.items);
    free(search);
}

static void finish(replicator *self, look_up *search, tier_answer answer) {
    self->host->answer(self->host, search->ticket, answer);
    free_look_up(&self->lookups, search);
}

static bool is_awaited(const look_up *search, const member *who) {
    for (size_t i = 0; i < search->lacking.count; i++)
        if (search->lacking.items[i] == who)
            return false;
    return search->asks_peers ? who->state == MEMBER_ALIVE : member_has_everything(who);
}

static bool awaits_anyone(const replicator *self, const look_up *search) {
    member_list members = communicator_members(self->net);
    for (size_t i = 0; i < members.count; i++)
        if (is_awaited(search, members.items[i]) &&
            (search->lacking.count == 0 || !members.items[i]->is_lagging))
            return true;
    return false;
}

static void ask(replicator *self, look_up *search) {
    Replica__LookUp query = REPLICA__LOOK_UP__INIT;
    query.key = field_of_span(span_make(search->key, search->key_size));
    query.parts_held = search->parts_held;
    query.clock = search->version.clock;
    query.writer = search->version.writer;
    query.stamp = communicator_stamp(self->net);
    member_list members = communicator_members(self->net);
    search->path_ms = 0;
    for (size_t i = 0; i < members.count; i++)
        if (is_awaited(search, members.items[i])) {
            note_send(self, members.items[i], NOTE_OF(search->id, LOOK_UP, look_up, &query));
            search->path_ms = MAX(search->path_ms, members.items[i]->round_trip_ms * 5 / 4);
        }
    search->retry_ms =
        self->now_ms + search->path_ms + ((uint64_t)RETRY_MS << search->tries++ / QUICK_TRIES);
    self->lookups.retry_ms = MIN(self->lookups.retry_ms, search->retry_ms);
}

static bool is_for_session(const look_up *search) {
    return record_class_of(span_make(search->key, search->key_size)) == RECORD_SESSION;
}

/* Proxies may evict state, so only a member that must store it can say that it is missing. */
static bool is_missing(const replicator *self, const look_up *search) {
    if (search->parts_held != 0 || search->lacking.count == 0)
        return communicator_is_whole_farm(self->net);
    if (self->expects_repository && !is_for_session(search) &&
        (search->is_in_doubt || self->plan.may_be_behind))
        return false;
    bool is_sure = is_for_session(search) ||
                   (self->host->role == FARM_REPOSITORY && !replicator_lacks_state(self));
    for (size_t i = 0; i < search->lacking.count; i++) {
        const member *who = search->lacking.items[i];
        is_sure |= member_must_store(self, who) && (!who->is_repository || who->notice.ready);
    }
    return is_sure;
}

static void advance_look_up(replicator *self, look_up *search) {
    uint64_t age_ms = self->now_ms - search->begun_ms;
    bool has_miss = search->lacking.count > 0, has_hit = search->parts_held != 0;
    bool has_waited_enough = is_for_session(search) && search->tries >= TRIES_BEFORE_PEERS;
    if (!has_miss && !has_hit && (has_waited_enough || !awaits_anyone(self, search)))
        search->asks_peers = true;

    /* One repository may have missed what another has acknowledged. */
    bool needs_all = self->expects_repository && !is_for_session(search);
    if (!awaits_anyone(self, search) ||
        (has_miss && !has_hit && !needs_all && age_ms >= search->path_ms + MISS_STANDS_MS)) {
        finish(self, search, is_missing(self, search) ? TIER_MISSING : TIER_UNAVAILABLE);
    } else if (age_ms >= LOOK_UP_MS) {
        finish(self, search, TIER_UNAVAILABLE);
    } else if (self->now_ms >= search->retry_ms) {
        ask(self, search);
    } else {
        self->lookups.retry_ms = MIN(self->lookups.retry_ms, search->retry_ms);
    }
}

void lookups_begin(replicator *self, span key, tier_ticket ticket, uint64_t now_ms) {
    lookup_state *lookups = &self->lookups;
    self->now_ms = now_ms;
    /* A session is written only once, so if it has come since the worker missed it, that is it. */
    if (record_class_of(key) == RECORD_SESSION && table_get(self->host->table, key, now_ms, NULL)) {
        self->host->answer(self->host, ticket, TIER_DONE);
        return;
    }
    if (!lookups->by_id)
        lookups->by_id = memory_zeroed(LOOK_UPS_MAX, sizeof *lookups->by_id);
    look_up **slot = &lookups->by_id[++lookups->last_id % LOOK_UPS_MAX];
    if (*slot)
        finish(self, *slot, TIER_UNAVAILABLE);

    look_up *search = *slot = memory_alloc(sizeof *search + key.size);
    *search = (look_up){
        .id = lookups->last_id, .ticket = ticket, .begun_ms = now_ms, .key_size = key.size};
    memcpy(search->key, key.data, key.size);
    list_push_back(&lookups->in_flight, &search->link);
    advance_look_up(self, search);
}

/* NULL if it is over. An answer that has waited long would lengthen the record's life. */
static look_up *find_look_up(replicator *self, uint64_t id) {
    look_up *search = self->lookups.by_id ? self->lookups.by_id[id % LOOK_UPS_MAX] : NULL;
    bool is_current = search && search->id == id && self->now_ms < search->begun_ms + LOOK_UP_MS;
    return is_current ? search : NULL;
}

static void take_missing(replicator *self, look_up *search, const member *from, bool is_sure) {
    if (!is_awaited(search, from))
        return;
    search->is_in_doubt |= !is_sure;
    ARRAY_APPEND(search->lacking, from);
    advance_look_up(self, search);
}

/* Returns whether the value is now whole. */
static bool take_part(look_up *search, const Replica__Found *found) {
    record_version version = {found->record->clock, found->record->writer};
    size_t offset = (size_t)found->part * PART_SIZE, size = found->record->value.len;
    if (found->value_size > RECORD_VALUE_MAX || found->part >= part_count(found->value_size) ||
        size != MIN(found->value_size - offset, PART_SIZE))
        return false;
    if (!search->value || record_version_is_later(version, search->version)) {
        memory_free_secret(search->value, search->value_size);
        search->value = memory_alloc(found->value_size + 1);
        search->value_size = found->value_size;
        search->version = version;
        search->parts_held = 0;
    }
    if (!is_same_version(version, search->version) || found->value_size != search->value_size)
        return false;
    memcpy(search->value + offset, span_of_field(found->record->value).data, size);
    search->parts_held |= (uint64_t)1 << found->part;
    return (size_t)__builtin_popcountll(search->parts_held) == part_count(search->value_size);
}

static void take_found(replicator *self, look_up *search, const Replica__Found *found) {
    if (!found->record || communicator_doubts_time(self->net) || !take_part(search, found))
        return;
    record item = wire_record_read(found->record, 0);
    item.key = span_make(search->key, search->key_size);
    item.value = span_make(search->value, search->value_size);
    table_result merged = table_merge(self->host->table, &item, self->now_ms);
    finish(self, search, merged == TABLE_FULL ? TIER_FULL : TIER_DONE);
}

/* Answering for a record. */

static void answer_look_up(replicator *self, member *from, uint64_t id,
                           const Replica__LookUp *query) {
    span key = span_of_field(query->key);
    buffer value = {0};
    record item;
    communicator_take_stamp(self->net, from->id, query->stamp);
    if (communicator_doubts_time(self->net))
        return;
    if (key.size == 0 || !table_read(self->host->table, key, self->now_ms, &item, &value)) {
        note_send(self, from, NOTE_OF(id, MISSING, missing, !self->plan.may_be_behind));
        return;
    }
    record_version asked = {query->clock, query->writer};
    uint64_t parts_held = is_same_version(asked, item.version) ? query->parts_held : 0;
    Replica__Record written = wire_record_of(&item);
    Replica__Found found = REPLICA__FOUND__INIT;
    written.key.len = 0;
    found.record = &written;
    found.value_size = (uint32_t)item.value.size;
    for (; found.part < part_count(item.value.size); found.part++) {
        span rest = span_after(item.value, (size_t)found.part * PART_SIZE);
        written.value = field_of_span(span_first(rest, PART_SIZE));
        if (!(parts_held >> found.part & 1))
            note_send(self, from, NOTE_OF(id, FOUND, found, &found));
    }
    buffer_free_secret(&value);
}

void lookups_take_note(replicator *self, member *from, const Replica__Note *note) {
    look_up *search = find_look_up(self, note->id);
    if (note->body_case == REPLICA__NOTE__BODY_LOOK_UP)
        answer_look_up(self, from, note->id, note->look_up);
    else if (search && note->body_case == REPLICA__NOTE__BODY_FOUND)
        take_found(self, search, note->found);
    else if (search && note->body_case == REPLICA__NOTE__BODY_MISSING)
        take_missing(self, search, from, note->missing);
}

void lookups_run(replicator *self, uint64_t *deadline_ms) {
    lookup_state *lookups = &self->lookups;
    if (self->now_ms >= lookups->retry_ms || list_is_empty(&lookups->in_flight)) {
        lookups->retry_ms = NO_DEADLINE;
        LIST_EACH (link, &lookups->in_flight) {
            advance_look_up(self, CONTAINER_OF(link, look_up, link));
        }
    }
    *deadline_ms = MIN(*deadline_ms, lookups->retry_ms);
}

void lookups_forget_member(replicator *self, const member *who) {
    LIST_EACH (link, &self->lookups.in_flight) {
        look_up *search = CONTAINER_OF(link, look_up, link);
        for (size_t i = search->lacking.count; i-- > 0;)
            if (search->lacking.items[i] == who)
                search->lacking.items[i] = search->lacking.items[--search->lacking.count];
    }
}

void lookups_init(lookup_state *lookups) {
    list_init(&lookups->in_flight);
}

void lookups_free(lookup_state *lookups) {
    LIST_EACH (link, &lookups->in_flight) {
        free_look_up(lookups, CONTAINER_OF(link, look_up, link));
    }
    free(lookups->by_id);
}
