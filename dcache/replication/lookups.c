#include "dcache/replication/parts.h"

#include "base/core/memory.h"
#include "dcache/replication/wire_record.h"

enum {
    PART_SIZE = 1024,
    RETRY_MS = 10,
    QUICK_TRIES = 5,
    TRIES_BEFORE_PEERS = 2, /* the repositories may have died a moment ago */
    MISS_STANDS_MS = 200,   /* after this, one miss speaks for those who stay silent */
    LOOK_UP_MS = 2000,
    PROMISE_MS = 2000,
};

_Static_assert(RECORD_VALUE_MAX <= 64 * PART_SIZE, "a part has a bit in 64");
_Static_assert(RECORD_KEY_MAX + 64 <= PIECE_SIZE_MAX && PART_SIZE + 80 <= PIECE_SIZE_MAX,
               "a note fits a datagram");

typedef struct look_up {
    list link;
    uint64_t id;
    tier_ticket ticket;
    uint64_t begun_ms, retry_ms;
    unsigned tries;
    bool asks_peers;
    ARRAY_OF(const member *) lacking; /* those who have said so */

    /* A long value comes in parts, which add up across tries. */
    record_version version;
    char *value;
    size_t value_size;
    uint64_t parts_held;

    size_t key_size;
    char key[];
} look_up;

typedef struct promise {
    list link;
    member *asker;
    uint64_t id, until_ms;
    record_version version;
    size_t key_size;
    char key[];
} promise;

#define NOTE_OF(note_id, FIELD, field, value)                                                      \
    (&(Replica__Note){.base = PROTOBUF_C_MESSAGE_INIT(&replica__note__descriptor),                 \
                      .id = (note_id),                                                             \
                      .body_case = REPLICA__NOTE__BODY_##FIELD,                                    \
                      .field = (value)})

static void send_note(replicator *self, member *to, const Replica__Note *note) {
    uint8_t packed[PIECE_SIZE_MAX];
    ASSERT(replica__note__get_packed_size(note) <= sizeof packed);
    size_t size = replica__note__pack(note, packed);
    communicator_send_note(self->net, to, span_make(packed, size));
    explicit_bzero(packed, size);
}

static size_t part_count(size_t value_size) {
    return MAX((value_size + PART_SIZE - 1) / PART_SIZE, 1);
}

static bool is_same_version(record_version a, record_version b) {
    return a.clock == b.clock && a.writer == b.writer;
}

/* Asking for a record. */

static void free_look_up(questions *asking, look_up *search) {
    asking->by_id[search->id % LOOK_UPS_MAX] = NULL;
    list_remove(&search->link);
    memory_free_secret(search->value, search->value_size);
    free(search->lacking.items);
    free(search);
}

static void finish(replicator *self, look_up *search, tier_answer answer) {
    self->host->answer(self->host, search->ticket, answer);
    free_look_up(&self->asking, search);
}

/* A repository that is still catching up could miss what the farm has. */
static bool has_everything(const member *who) {
    return who->is_repository && who->notice.ready && member_is_responsive(who);
}

static bool is_awaited(const look_up *search, const member *who) {
    for (size_t i = 0; i < search->lacking.count; i++)
        if (search->lacking.items[i] == who)
            return false;
    return search->asks_peers ? who->state == MEMBER_ALIVE : has_everything(who);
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
    Replica__LookUp question = REPLICA__LOOK_UP__INIT;
    question.key = field_of_span(span_make(search->key, search->key_size));
    question.parts_held = search->parts_held;
    question.clock = search->version.clock;
    question.writer = search->version.writer;
    member_list members = communicator_members(self->net);
    for (size_t i = 0; i < members.count; i++)
        if (is_awaited(search, members.items[i]))
            send_note(self, members.items[i], NOTE_OF(search->id, LOOK_UP, look_up, &question));
    search->retry_ms = self->now_ms + ((uint64_t)RETRY_MS << search->tries++ / QUICK_TRIES);
    self->asking.retry_ms = MIN(self->asking.retry_ms, search->retry_ms);
}

static bool is_for_session(const look_up *search) {
    return record_class_of(span_make(search->key, search->key_size)) == RECORD_SESSION;
}

/* That the proxies lack some state does not show that the repositories do. */
static bool is_missing(const replicator *self, const look_up *search) {
    if (search->parts_held != 0 || search->lacking.count == 0)
        return communicator_is_whole_farm(self->net);
    bool is_sure = is_for_session(search) || self->host->role == FARM_REPOSITORY;
    for (size_t i = 0; i < search->lacking.count; i++)
        is_sure |= member_is_keeper(self, search->lacking.items[i]);
    return is_sure;
}

static void pursue(replicator *self, look_up *search) {
    uint64_t age_ms = self->now_ms - search->begun_ms;
    bool has_miss = search->lacking.count > 0, has_hit = search->parts_held != 0;
    bool is_impatient = is_for_session(search) && search->tries >= TRIES_BEFORE_PEERS;
    if (!has_miss && !has_hit && (is_impatient || !awaits_anyone(self, search)))
        search->asks_peers = true;

    if (!awaits_anyone(self, search) || age_ms >= LOOK_UP_MS ||
        (has_miss && !has_hit && age_ms >= MISS_STANDS_MS)) {
        finish(self, search, is_missing(self, search) ? TIER_MISSING : TIER_UNAVAILABLE);
    } else if (self->now_ms >= search->retry_ms) {
        ask(self, search);
    } else {
        self->asking.retry_ms = MIN(self->asking.retry_ms, search->retry_ms);
    }
}

void replicator_look_up(replicator *self, span key, tier_ticket ticket, uint64_t now_ms) {
    questions *asking = &self->asking;
    self->now_ms = now_ms;
    if (!asking->by_id)
        asking->by_id = memory_zeroed(LOOK_UPS_MAX, sizeof *asking->by_id);
    look_up **slot = &asking->by_id[++asking->last_id % LOOK_UPS_MAX];
    if (*slot)
        finish(self, *slot, TIER_UNAVAILABLE);

    look_up *search = *slot = memory_alloc(sizeof *search + key.size);
    *search = (look_up){
        .id = asking->last_id, .ticket = ticket, .begun_ms = now_ms, .key_size = key.size};
    memcpy(search->key, key.data, key.size);
    list_push_back(&asking->look_ups, &search->link);
    pursue(self, search);
}

/* NULL if it is over. An answer that has waited long would lengthen the record's life. */
static look_up *find_look_up(replicator *self, uint64_t id) {
    look_up *search = self->asking.by_id ? self->asking.by_id[id % LOOK_UPS_MAX] : NULL;
    bool is_current = search && search->id == id && self->now_ms < search->begun_ms + LOOK_UP_MS;
    return is_current ? search : NULL;
}

static void take_missing(replicator *self, look_up *search, const member *from) {
    if (!is_awaited(search, from))
        return;
    search->lacking.items = memory_resize(search->lacking.items, search->lacking.count + 1,
                                          sizeof *search->lacking.items);
    search->lacking.items[search->lacking.count++] = from;
    pursue(self, search);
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
    if (!found->record || !take_part(search, found))
        return;
    record item = wire_record_read(found->record, 0);
    item.key = span_make(search->key, search->key_size);
    item.value = span_make(search->value, search->value_size);
    table_result merged = table_merge(self->host->table, &item, self->now_ms);
    finish(self, search, merged == TABLE_FULL ? TIER_FULL : TIER_DONE);
}

/* Answering for a record. */

static void answer_look_up(replicator *self, member *from, uint64_t id,
                           const Replica__LookUp *question) {
    span key = span_of_field(question->key);
    buffer value = {0};
    record item;
    if (key.size == 0 || !table_read(self->host->table, key, self->now_ms, &item, &value)) {
        send_note(self, from, NOTE_OF(id, MISSING, missing, true));
        return;
    }
    record_version asked = {question->clock, question->writer};
    uint64_t parts_held = is_same_version(asked, item.version) ? question->parts_held : 0;
    Replica__Record written = wire_record_of(&item);
    Replica__Found found = REPLICA__FOUND__INIT;
    written.key.len = 0;
    found.record = &written;
    found.value_size = (uint32_t)item.value.size;
    for (; found.part < part_count(item.value.size); found.part++) {
        span rest = span_after(item.value, (size_t)found.part * PART_SIZE);
        written.value = field_of_span(span_first(rest, PART_SIZE));
        if (!(parts_held >> found.part & 1))
            send_note(self, from, NOTE_OF(id, FOUND, found, &found));
    }
    buffer_free_secret(&value);
}

/* Roll calls. */

void replicator_ask_in_force(replicator *self, span key, record_version version,
                             tier_ticket ticket) {
    Replica__Record question = wire_record_of(&(record){.key = key, .version = version});
    member_list members = communicator_members(self->net);
    for (size_t i = 0; i < members.count; i++)
        if (members.items[i]->state != MEMBER_DEAD)
            send_note(self, members.items[i], NOTE_OF(ticket, IS_IN_FORCE, is_in_force, &question));
    communicator_announce(self->net);
}

static void free_promise(questions *asking, promise *made) {
    list_remove(&made->link);
    asking->promise_count--;
    free(made);
}

static void make_promise(replicator *self, member *from, uint64_t id,
                         const Replica__Record *question) {
    questions *asking = &self->asking;
    span key = span_of_field(question->key);
    if (key.size == 0)
        return;
    if (asking->promise_count == PROMISES_MAX) /* its asker will ask again */
        free_promise(asking, CONTAINER_OF(asking->promises.next, promise, link));
    promise *made = memory_alloc(sizeof *made + key.size);
    *made = (promise){.asker = from,
                      .id = id,
                      .until_ms = self->now_ms + PROMISE_MS,
                      .version = {question->clock, question->writer},
                      .key_size = key.size};
    memcpy(made->key, key.data, key.size);
    list_push_back(&asking->promises, &made->link);
    asking->promise_count++;
}

static void keep_promises(replicator *self) {
    LIST_EACH (link, &self->asking.promises) {
        promise *made = CONTAINER_OF(link, promise, link);
        bool in_force = self->host->is_in_force(self->host, span_make(made->key, made->key_size),
                                                made->version);
        if (in_force)
            send_note(self, made->asker, NOTE_OF(made->id, IN_FORCE, in_force, true));
        if (in_force || self->now_ms >= made->until_ms)
            free_promise(&self->asking, made);
    }
}

/* Both kinds. */

void questions_take_note(replicator *self, member *from, span packed) {
    const Replica__Note *note = decoder_unpack(&self->scratch, &replica__note__descriptor, packed);
    look_up *search = note ? find_look_up(self, note->id) : NULL;
    switch (note ? note->body_case : REPLICA__NOTE__BODY__NOT_SET) {
    case REPLICA__NOTE__BODY_LOOK_UP:
        answer_look_up(self, from, note->id, note->look_up);
        break;
    case REPLICA__NOTE__BODY_FOUND:
        if (search)
            take_found(self, search, note->found);
        break;
    case REPLICA__NOTE__BODY_MISSING:
        if (search)
            take_missing(self, search, from);
        break;
    case REPLICA__NOTE__BODY_IS_IN_FORCE:
        make_promise(self, from, note->id, note->is_in_force);
        break;
    case REPLICA__NOTE__BODY_IN_FORCE:
        self->host->confirm(self->host, note->id, from->id);
        break;
    default: /* a later release's addition */
        break;
    }
    decoder_reset(&self->scratch);
}

void questions_run(replicator *self, uint64_t *deadline_ms) {
    questions *asking = &self->asking;
    keep_promises(self);
    if (self->now_ms >= asking->retry_ms || list_is_empty(&asking->look_ups)) {
        asking->retry_ms = NO_DEADLINE;
        LIST_EACH (link, &asking->look_ups) {
            pursue(self, CONTAINER_OF(link, look_up, link));
        }
    }
    *deadline_ms = MIN(*deadline_ms, asking->retry_ms);
}

void questions_forget_member(replicator *self, const member *who) {
    LIST_EACH (link, &self->asking.promises) {
        promise *made = CONTAINER_OF(link, promise, link);
        if (made->asker == who)
            free_promise(&self->asking, made);
    }
    LIST_EACH (link, &self->asking.look_ups) {
        look_up *search = CONTAINER_OF(link, look_up, link);
        for (size_t i = search->lacking.count; i-- > 0;)
            if (search->lacking.items[i] == who)
                search->lacking.items[i] = search->lacking.items[--search->lacking.count];
    }
}

void questions_init(questions *asking) {
    list_init(&asking->look_ups);
    list_init(&asking->promises);
}

void questions_free(questions *asking) {
    LIST_EACH (link, &asking->look_ups) {
        free_look_up(asking, CONTAINER_OF(link, look_up, link));
    }
    LIST_EACH (link, &asking->promises) {
        free_promise(asking, CONTAINER_OF(link, promise, link));
    }
    free(asking->by_id);
}
