#include "dcache/replication/replicator.h"

#include "base/core/memory.h"
#include "dcache/replication/confirmations.h"
#include "dcache/replication/lookups.h"
#include "dcache/replication/sync_plan.h"
#include "dcache/replication/writes.h"

enum { SCARCE_ROOM_BYTES = 16 * RECORD_VALUE_MAX };

/* When a whole farm starts, a repository that nobody has listed may come this much later. */
enum { STARTING_MS = 10 * 60 * 1000 };

/* Listening to the communicator. */

static delivery on_message(void *context, member *from, span message, uint64_t age_ms) {
    replicator *self = context;
    if (self->observer.message)
        self->observer.message(self->observer.context, from, message, age_ms);
    return writes_apply(self, message, age_ms);
}

static void on_note(void *context, member *from, span packed) {
    replicator *self = context;
    const Replica__Note *note = decoder_unpack(&self->scratch, &replica__note__descriptor, packed);
    if (note && note->body_case == REPLICA__NOTE__BODY_IS_IN_FORCE)
        confirmations_take_request(self, from, note);
    else if (note && note->body_case == REPLICA__NOTE__BODY_IN_FORCE)
        confirmations_take_answer(self, from, note);
    else if (note)
        lookups_take_note(self, from, note);
    decoder_reset(&self->scratch);
}

static void on_broadcast(void *context, member *from, uint32_t kind, span payload,
                         uint64_t age_ms) {
    tier_host *host = ((replicator *)context)->host;
    host->take_broadcast(host, &(farm_broadcast){kind, payload, from->id, age_ms});
}

static void on_missed(void *context, member *from) {
    replicator *self = context;
    if (self->observer.missed)
        self->observer.missed(self->observer.context, from);
    sync_plan_note_missed(self, from);
}

static void on_changed(void *context, member *who) {
    replicator *self = context;
    self->members_changed = true;
    sync_plan_note_member(self, who);
}

static void on_forgotten(void *context, member *who) {
    replicator *self = context;
    self->members_changed = true;
    if (self->observer.forgotten)
        self->observer.forgotten(self->observer.context, who);
    lookups_forget_member(self, who);
    confirmations_forget(&self->requests, who);
    sync_plan_forget_member(self, who);
}

replicator *replicator_create(tier_host *host, const communicator_settings *settings) {
    replicator *self = NEW(replicator);
    self->host = host;
    self->observer = settings->listener;
    self->status.state_room_bytes = self->posted_room_bytes = SIZE_MAX;
    settings->ports.random(settings->ports.context, &self->jitter, sizeof self->jitter);
    self->expects_repository = settings->expects_repository;
    lookups_init(&self->lookups);
    list_init(&self->requests.waiting);
    sync_plan_init(&self->plan);

    communicator_settings listened = *settings;
    listened.listener = (communicator_listener){on_message, on_note,      on_broadcast, on_missed,
                                                on_changed, on_forgotten, self};
    self->net = communicator_create(&listened);
    self->started_ms = communicator_stamp(self->net);
    self->status.has_repository = communicator_knows_repository(self->net);
    host->id = communicator_own_id(self->net);
    return self;
}

void replicator_stop(replicator *self, uint64_t now_ms) {
    self->now_ms = now_ms;
    writes_publish(self);
    sync_plan_stop(&self->plan);
}

void replicator_destroy(replicator *self) {
    communicator_destroy(self->net);
    lookups_free(&self->lookups);
    confirmations_forget(&self->requests, NULL);
    writes_free(&self->outgoing);
    decoder_free(&self->scratch);
    free(self);
}

communicator *replicator_communicator(replicator *self) {
    return self->net;
}

void replicator_receive(replicator *self, const arrival *datagram, uint64_t now_ms) {
    self->now_ms = now_ms;
    communicator_receive(self->net, datagram, now_ms);
}

stream *replicator_accept(replicator *self, const address *from, uint64_t now_ms) {
    self->now_ms = now_ms;
    stream *connection = communicator_accept(self->net, from);
    sync_plan_accept(self, connection);
    return connection;
}

/* Reporting to the host. */

/* A proxy that has been keeping all state goes on doing so until a repository has taken it over. */
static bool may_evict_state(const replicator *self) {
    if (self->host->role != FARM_PROXY || !communicator_knows_repository(self->net))
        return false;
    bool may_evict = self->status.holds_state || !self->plan.is_ready;
    member_list members = communicator_members(self->net);
    for (size_t i = 0; i < members.count; i++)
        may_evict |= members.items[i]->is_repository && members.items[i]->notice.ready;
    return may_evict;
}

static void note_silent_seed(void *knows_past, const address *at) {
    (void)at;
    *(bool *)knows_past = false;
}

/* What the repositories may hold that this node lacks. */
static void judge_repositories(const replicator *self, tier_status *status) {
    bool is_repository = self->host->role == FARM_REPOSITORY, one_is_alive = false;
    bool has_caught_up = is_repository || status->source == FARM_SOURCE_SECOND_TIER;
    status->has_repository = communicator_knows_repository(self->net);
    status->knows_past = has_caught_up;
    member_list members = communicator_members(self->net);
    for (size_t i = 0; i < members.count; i++)
        if (members.items[i]->is_repository) {
            one_is_alive |= members.items[i]->state == MEMBER_ALIVE;
            status->knows_past &= members.items[i]->state == MEMBER_ALIVE;
        }
    communicator_visit_silent_seeds(self->net, note_silent_seed, &status->knows_past);
    status->hears_repository = one_is_alive;
    status->may_lack_state = self->expects_repository
                                 ? !is_repository || one_is_alive || self->plan.may_be_behind
                                 : status->has_repository && !has_caught_up;
    if (!status->trouble && self->expects_repository && !is_repository && !one_is_alive)
        status->trouble = "farm.second_tier is `repositories`, and none is alive";
}

static void update_status(replicator *self) {
    tier_status status = {.ready = self->plan.is_ready,
                          .source = self->plan.source,
                          .lacks_state = replicator_lacks_state(self),
                          .holds_state = may_evict_state(self),
                          .state_room_bytes = SIZE_MAX,
                          .trouble = self->plan.trouble};
    member_list members = communicator_members(self->net);
    for (size_t i = 0; i < members.count; i++) {
        const member *who = members.items[i];
        if (who->state != MEMBER_ALIVE)
            continue;
        status.answers = true;
        status.lacks_past |= who->is_repository && status.source != FARM_SOURCE_SECOND_TIER;
        if (member_must_store(self, who)) {
            status.acknowledges |= !who->is_lagging;
            status.state_room_bytes = MIN(status.state_room_bytes, who->notice.room_bytes);
        }
    }
    judge_repositories(self, &status);
    self->status = status;
    self->members_changed = false;
    self->host->changed(self->host);
}

tier_status replicator_status(const replicator *self) {
    tier_status status = self->status;
    status.knows_past &= self->now_ms >= self->started_ms + STARTING_MS;
    return status;
}

void replicator_visit_members(const replicator *self, uint64_t now_ms, tier_member_visitor *visit,
                              void *context) {
    member_list members = communicator_members(self->net);
    for (size_t i = 0; i < members.count; i++) {
        farm_member shown = farm_member_of(members.items[i], now_ms);
        shown.lag = communicator_lag(members.items[i]);
        visit(context, &shown);
    }
}

/* Running. */

/* Writers refuse state according to the room that we last announced. When room is scarce a change
 * is announced before the next heartbeat, or they would refuse what a delete has just made room
 * for. */
static void post_notice(replicator *self) {
    size_t room_bytes = table_measure(self->host->table).state_room_bytes;
    if (room_bytes != self->posted_room_bytes &&
        MIN(room_bytes, self->posted_room_bytes) < SCARCE_ROOM_BYTES)
        communicator_announce(self->net);
    self->posted_room_bytes = room_bytes;
    bool is_ready = self->plan.is_ready && !replicator_is_too_small(self);
    communicator_set_notice(self->net, (member_notice){is_ready, self->plan.news, room_bytes});
}

/* After a jump in time, streams may be copies too, and the farm may have moved on. */
static void follow_time(replicator *self) {
    communicator_check_time(self->net, self->now_ms);
    table_lose_time(self->host->table, communicator_take_lost_time(self->net));
    uint64_t id = communicator_own_id(self->net);
    if (id == self->host->id)
        return;
    self->host->id = id;
    self->members_changed = true;
    sync_plan_start_over(self);
}

uint64_t replicator_run(replicator *self, uint64_t now_ms) {
    uint64_t deadline_ms = NO_DEADLINE;
    self->now_ms = now_ms;
    follow_time(self);
    /* No timer holds a write back. A batch grows only while it would have to queue anyway. */
    if (!communicator_is_backlogged(self->net))
        writes_publish(self);
    lookups_run(self, &deadline_ms);
    confirmations_run(self);
    if (!communicator_doubts_time(self->net))
        sync_plan_run(self, &deadline_ms);
    post_notice(self);
    communicator_settle(self->net, self->host->saved_mark);

    bool had_searched = communicator_has_searched(self->net);
    uint64_t net_deadline_ms = communicator_run(self->net, now_ms);
    writes_check_acks(self);
    bool has_more = had_searched != communicator_has_searched(self->net) ||
                    (self->outgoing.count > 0 && !communicator_is_backlogged(self->net)) ||
                    self->members_changed;
    if (self->members_changed)
        update_status(self);
    return has_more ? now_ms : MIN(deadline_ms, net_deadline_ms);
}

void replicator_write(replicator *self, const record *item, tier_ticket ticket, uint64_t now_ms) {
    writes_add(self, item, ticket, now_ms);
}

void replicator_look_up(replicator *self, span key, tier_ticket ticket, uint64_t now_ms) {
    lookups_begin(self, key, ticket, now_ms);
}

void replicator_ask_in_force(replicator *self, span key, record_version version,
                             tier_ticket ticket) {
    confirmations_ask(self, key, version, ticket);
}
