#include "dcache/replication/confirmations.h"

#include "base/core/memory.h"
#include "dcache/replication/notes.h"
#include "dcache/replication/wire_record.h"

#include <stdio.h>

enum {
    REQUEST_MS = 2000,
    KNOWN_MAX = 240,    /* members that a request lists, if its key leaves room */
    REPORTED_MAX = 16,  /* in an answer; one is enough to show that the order is not complete */
    LATER_SIZE_MAX = 64 /* of the key and value of a later version that an answer brings along */
};

typedef struct request {
    list link;
    member *asker;
    uint64_t id, until_ms;
    record_version version;
    span key;
    size_t known_count;
    uint32_t known[]; /* then the key */
} request;

/* Asking. */

typedef struct seed_report {
    tier_host *host;
    tier_ticket ticket;
} seed_report;

static void report_seed(void *context, const address *at) {
    const seed_report *report = context;
    farm_member silent = {.state = FARM_DEAD};
    if (at)
        silent.at = *at;
    snprintf(silent.name, sizeof silent.name, "%s",
             at ? address_format(at).text : "a name in farm.join that has no address");
    report->host->report_member(report->host, report->ticket, &silent);
}

void confirmations_ask(replicator *self, span key, record_version version, tier_ticket ticket) {
    Replica__Record query = wire_record_of(&(record){.key = key, .version = version});
    Replica__Note *note = NOTE_OF(ticket, IS_IN_FORCE, is_in_force, &query);
    member_list members = communicator_members(self->net);
    uint32_t known[KNOWN_MAX];
    note->known = known;
    if (members.count <= KNOWN_MAX && key.size <= LATER_SIZE_MAX)
        for (; note->n_known < members.count; note->n_known++)
            known[note->n_known] = (uint32_t)members.items[note->n_known]->id;

    for (size_t i = 0; i < members.count; i++)
        if (members.items[i]->state != MEMBER_DEAD)
            note_send(self, members.items[i], note);
    communicator_announce(self->net);
    communicator_visit_silent_seeds(self->net, report_seed, &(seed_report){self->host, ticket});
}

static void take_reported(replicator *self, tier_ticket ticket, const Replica__Member *told) {
    member reported = {.id = told->id,
                       .is_repository = told->is_repository,
                       .state = told->is_dead ? MEMBER_DEAD : MEMBER_ALIVE,
                       .at = address_from_bytes(span_of_field(told->host), (uint16_t)told->port)};
    snprintf(reported.name, sizeof reported.name, "%s", told->name);
    if (communicator_is_self(self->net, &reported))
        return;
    farm_member shown = farm_member_of(&reported, 0);
    shown.heard_ms = told->silent_ms;
    self->host->report_member(self->host, ticket, &shown);
}

void confirmations_take_answer(replicator *self, const member *from, const Replica__Note *note) {
    if (note->later) {
        record item = wire_record_read(note->later, 0);
        table_merge_unasked(self->host->table, &item, self->now_ms);
    }
    for (size_t i = 0; i < note->n_reported; i++)
        take_reported(self, note->id, note->reported[i]);
    self->host->confirm(self->host, note->id, from->id);
}

/* Answering. */

static void free_request(confirmation_requests *requests, request *asked) {
    list_remove(&asked->link);
    requests->count--;
    free(asked);
}

void confirmations_take_request(replicator *self, member *from, const Replica__Note *note) {
    confirmation_requests *requests = &self->requests;
    const Replica__Record *query = note->is_in_force;
    span key = span_of_field(query->key);
    if (key.size == 0)
        return;
    if (requests->count == CONFIRMATIONS_MAX) /* its asker will ask again */
        free_request(requests, CONTAINER_OF(requests->waiting.next, request, link));
    request *asked = memory_alloc(sizeof *asked + note->n_known * sizeof(uint32_t) + key.size);
    *asked = (request){.asker = from,
                       .id = note->id,
                       .until_ms = self->now_ms + REQUEST_MS,
                       .version = {query->clock, query->writer},
                       .known_count = note->n_known};
    for (size_t i = 0; i < note->n_known; i++)
        asked->known[i] = note->known[i];
    asked->key = span_make(memcpy(asked->known + note->n_known, key.data, key.size), key.size);
    list_push_back(&requests->waiting, &asked->link);
    requests->count++;
}

/* An asker that lists nobody has too many members for that, and is told only of the dead. */
static bool is_news_to_asker(const request *asked, const member *who) {
    for (size_t i = 0; i < asked->known_count; i++)
        if (asked->known[i] == (uint32_t)who->id)
            return false;
    return who != asked->asker && !who->has_left &&
           (asked->known_count > 0 || who->state == MEMBER_DEAD);
}

static Replica__Member wire_member_of(member *who, uint64_t now_ms) {
    Replica__Member told = REPLICA__MEMBER__INIT;
    told.id = who->id;
    told.name = who->name;
    told.is_repository = who->is_repository;
    told.host = field_of_span(address_host_bytes(&who->at));
    told.port = address_port(&who->at);
    told.is_dead = who->state == MEMBER_DEAD;
    told.silent_ms = now_ms - MIN(who->heard_ms, now_ms);
    return told;
}

static void answer(replicator *self, const request *asked) {
    Replica__Note *note = NOTE_OF(asked->id, IN_FORCE, in_force, true);
    buffer value = {0};
    record held;
    table_read(self->host->table, asked->key, self->now_ms, &held, &value);
    Replica__Record later = wire_record_of(&held);
    if (record_version_is_later(held.version, asked->version) &&
        held.key.size + held.value.size <= LATER_SIZE_MAX)
        note->later = &later;

    Replica__Member reported[REPORTED_MAX], *pointers[REPORTED_MAX];
    member_list members = communicator_members(self->net);
    note->reported = pointers;
    for (size_t i = 0; i < members.count && note->n_reported < REPORTED_MAX; i++) {
        if (!is_news_to_asker(asked, members.items[i]))
            continue;
        reported[note->n_reported] = wire_member_of(members.items[i], self->now_ms);
        pointers[note->n_reported] = &reported[note->n_reported];
        note->n_reported++;
        if (replica__note__get_packed_size(note) > PIECE_SIZE_MAX)
            note->n_reported--;
    }
    note_send(self, asked->asker, note);
    buffer_free_secret(&value);
}

void confirmations_run(replicator *self) {
    LIST_EACH (link, &self->requests.waiting) {
        request *asked = CONTAINER_OF(link, request, link);
        bool in_force = self->host->is_in_force(self->host, asked->key, asked->version);
        if (in_force)
            answer(self, asked);
        if (in_force || self->now_ms >= asked->until_ms)
            free_request(&self->requests, asked);
    }
}

void confirmations_forget(confirmation_requests *requests, const member *asker) {
    LIST_EACH (link, &requests->waiting) {
        request *asked = CONTAINER_OF(link, request, link);
        if (!asker || asked->asker == asker)
            free_request(requests, asked);
    }
}
