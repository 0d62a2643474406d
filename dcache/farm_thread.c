/* The farm thread: passes clients' requests to the tiers and answers back, tells subscribers and
 * the journal of each change, and sweeps the table. */
#include "base/core/clock.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"
#include "dcache/node.h"
#include "dcache/predecessor_links.h"
#include "dcache/records/repository_mark.h"
#include "dcache/revocations.h"
#include "dcache/subscriptions.h"
#include "dcache/successor_link.h"
#include "dcache/tier/advice.h"

enum { TICK_MS = 100, ROOM_REPORT_LAG_MS = 500 };

#define UNSAVED_ANSWERS_MOST_BYTES MIB

/* An acknowledgement that still waits for this node's own disk. */
typedef struct unsaved_answer {
    tier_ticket ticket;
    uint64_t mark;
} unsaved_answer;

static dcache *farm_of(tier_host *host) {
    return CONTAINER_OF(host, dcache, host);
}

/* Every record that the table stores passes here, whoever wrote it. */
static void note_stored(void *context, const record *item) {
    dcache *farm = context;
    record_class kind = record_class_of(item->key);
    if (farm->journal.append) {
        if (kind != RECORD_SESSION)
            farm->host.merged_mark++;
        if (kind == RECORD_SYSTEM)
            farm->system_mark = farm->host.merged_mark;
        farm->journal.append(farm->journal.context, item, farm->host.merged_mark);
    }
    successor_link_note_stored(farm->successor, item);
    if (kind == RECORD_SYSTEM) {
        subscriptions_tell(&farm->subscriptions, &(dcache_change){farm, *item});
        predecessor_links_tell(farm->predecessors, item);
    }
}

/* Whether a record starts an epoch that is later than this node's order to revoke all, and yet may
 * have come first. A history does not show its age. */
static bool may_have_preceded_order(dcache *farm, const record *item) {
    record order;
    if (record_table_of(item->key) == TABLE_HISTORY)
        return dcache_read(farm, span_make(&(uint8_t){TABLE_REVOCATIONS}, 1), &order, NULL) &&
               item->version.clock >= order.version.clock;
    if (!revocation_is_of_all(item->key))
        return false;
    farm_member own;
    tally_view view = node_view(farm, &own);
    own_order ours = {clock_monotonic_ms() - farm->revoked_all_ms, farm->revoke_repeats,
                      confirmations_await_revoke_all(farm)};
    return record_may_be_older(item, REVOCATION_LIFETIME_MS, ours, &view);
}

static void on_merged(void *context, const record *item) {
    dcache *farm = context;
    note_stored(farm, item);
    if (farm->revoked_all_ms && may_have_preceded_order(farm, item)) {
        farm->must_revoke_again = true;
        task_defer(&farm->revoke_again);
    }
}

static void on_answer(tier_host *host, tier_ticket ticket, tier_answer answer) {
    static const dcache_result results[] = {[TIER_DONE] = DCACHE_DONE,
                                            [TIER_MISSING] = DCACHE_ABSENT,
                                            [TIER_FULL] = DCACHE_FULL,
                                            [TIER_UNAVAILABLE] = DCACHE_UNCONFIRMED};
    dcache *farm = farm_of(host);
    if (ticket == 0)
        return;
    task_defer(&farm->refresh_tier_summary);
    if (answer != TIER_DONE || host->saved_mark >= host->merged_mark)
        client_deliver(farm, ticket, results[answer], SPAN(""));
    else if (buffer_size(&farm->unsaved_answers) < UNSAVED_ANSWERS_MOST_BYTES)
        buffer_append(
            &farm->unsaved_answers,
            span_make(&(unsaved_answer){ticket, host->merged_mark}, sizeof(unsaved_answer)));
}

static void deliver_saved_answers(dcache *farm) {
    while (buffer_size(&farm->unsaved_answers) > 0) {
        unsaved_answer first;
        memcpy(&first, buffer_span(&farm->unsaved_answers).data, sizeof first);
        if (first.mark > farm->host.saved_mark)
            return;
        client_deliver(farm, first.ticket, DCACHE_DONE, SPAN(""));
        buffer_consume(&farm->unsaved_answers, sizeof first);
    }
}

static void on_confirm(tier_host *host, tier_ticket ticket, uint64_t member_id) {
    confirmation_add_member(farm_of(host), ticket, member_id);
}

static void on_report_member(tier_host *host, tier_ticket ticket, const farm_member *member) {
    confirmation_report_member(farm_of(host), ticket, member);
}

static bool is_in_force(tier_host *host, span key, record_version version) {
    dcache *farm = farm_of(host);
    record held;
    return dcache_read(farm, key, &held, NULL) && !record_version_is_later(version, held.version) &&
           host->saved_mark >= farm->system_mark && !subscriptions_hold(&farm->subscriptions, key);
}

static void on_members_current(tier_host *host, tier_ticket ticket) {
    confirmation_trust_members(farm_of(host), ticket);
}

static uint64_t last_hold(tier_host *host) {
    return farm_of(host)->subscriptions.holds_taken;
}

static bool holds_have_ended(tier_host *host, uint64_t last) {
    return subscriptions_have_released(&farm_of(host)->subscriptions, last);
}

static void on_changed(tier_host *host) {
    task_defer(&farm_of(host)->refresh_tier_summary);
    task_defer(&farm_of(host)->refresh_members);
}

/* While Redis is away, the peers acknowledge sessions and answer look-ups in its place. */
static size_t tier_to_ask(const dcache *farm, const thread_message *request) {
    bool has_stand_in =
        farm->tier_count > 1 && record_class_of(request->item.key) == RECORD_SESSION;
    const tier_status *first = &farm->statuses[0];
    bool first_serves =
        request->kind == THREAD_MESSAGE_WRITE ? first->acknowledges : first->answers;
    return has_stand_in && !first_serves ? 1 : 0;
}

static void on_broadcast(tier_host *host, const farm_broadcast *message) {
    subscriptions_tell_broadcast(&farm_of(host)->subscriptions, message);
}

static bool hears_broadcasts(tier_host *host) {
    return subscriptions_hear_broadcasts(&farm_of(host)->subscriptions);
}

/* Through one tier only, so that no node gets it twice: Redis while it answers, else the peers. */
static void broadcast(dcache *farm, broadcast_kind kind, span payload) {
    for (size_t i = 0; i < farm->tier_count; i++) {
        second_tier *tier = farm->tiers[i];
        if (tier->methods->broadcast && (farm->statuses[i].answers || i == farm->tier_count - 1)) {
            tier->methods->broadcast(tier, kind, payload);
            return;
        }
    }
}

void farm_thread_relay_broadcast(dcache *farm, broadcast_kind kind, span payload) {
    on_broadcast(&farm->host, &(farm_broadcast){.kind = kind, .payload = payload});
    farm_thread_serve(
        farm, &(thread_message){THREAD_MESSAGE_BROADCAST, .ticket = kind, .item.value = payload});
}

void farm_thread_serve(dcache *farm, const thread_message *request) {
    if (request->kind == THREAD_MESSAGE_WRITE)
        note_stored(farm, &request->item);
    if (successor_link_take_request(farm->successor, request))
        return;
    if (request->kind == THREAD_MESSAGE_BROADCAST) {
        broadcast(farm, (broadcast_kind)request->ticket, request->item.value);
        return;
    }
    size_t asked = tier_to_ask(farm, request);
    if (request->kind == THREAD_MESSAGE_CONFIRM) {
        if (revocation_is_of_all(request->item.key)) {
            farm->revoked_all_ms = clock_monotonic_ms();
            farm->revoke_repeats = 0;
        }
        confirmation_begin(farm, &request->item, request->ticket);
    } else if (request->kind == THREAD_MESSAGE_LOOK_UP && farm->tier_count == 0) {
        on_answer(&farm->host, request->ticket, /* it was meant for a successor that has failed */
                  dcache_get(farm, request->item.key, NULL) ? TIER_DONE : TIER_MISSING);
    } else if (request->kind == THREAD_MESSAGE_LOOK_UP) {
        second_tier *tier = farm->tiers[asked];
        tier->methods->look_up(tier, request->item.key, request->ticket);
    } else {
        for (size_t i = 0; i < farm->tier_count; i++)
            farm->tiers[i]->methods->write(farm->tiers[i], &request->item,
                                           i == asked ? request->ticket : 0);
        if (farm->tier_count == 0)
            on_answer(&farm->host, request->ticket, TIER_DONE);
    }
}

void farm_thread_flush_tiers(dcache *farm) {
    for (size_t i = 0; i < farm->tier_count; i++)
        farm->tiers[i]->methods->flush(farm->tiers[i]);
}

static void on_inbox(loop_task *self) {
    dcache *farm = CONTAINER_OF(self, dcache, take_inbox);
    pthread_mutex_lock(&farm->inbox_lock);
    buffer inbox = farm->inbox;
    farm->inbox = (buffer){0};
    farm->inbox_bytes = 0;
    pthread_mutex_unlock(&farm->inbox_lock);

    cursor batch = cursor_over(buffer_span(&inbox));
    for (thread_message request; thread_message_next(&batch, &request);)
        farm_thread_serve(farm, &request);
    farm_thread_flush_tiers(farm);
    buffer_free_secret(&inbox);
}

/* Writes an empty record whose key is its table alone. */
static void write_mark(dcache *farm, uint8_t table_id, uint64_t ttl_ms) {
    thread_message mark = {.kind = THREAD_MESSAGE_WRITE};
    if (table_add(farm->host.table, span_make(&table_id, 1), SPAN(""), ttl_ms,
                  node_time_for_write(farm), &mark.item) == TABLE_STORED) {
        farm_thread_serve(farm, &mark);
        farm_thread_flush_tiers(farm);
    }
}

static void on_revoke_again(loop_task *self) {
    dcache *farm = CONTAINER_OF(self, dcache, revoke_again);
    farm->must_revoke_again = false;
    farm->revoke_repeats++;
    write_mark(farm, TABLE_REVOCATIONS, REVOCATION_LIFETIME_MS);
    confirmations_review(farm);
}

/* Records that the key is changing, so that dcache_key_changed_within is true even on nodes that
 * never had the old key. */
static void announce_key_change(dcache *farm) {
    farm_keys keys;
    dcache_copy_keys(farm, &keys);
    size_t key_count = keys.count;
    farm_keys_wipe(&keys);
    if (key_count > 1)
        write_mark(farm, TABLE_KEY_CHANGE, RECORD_LIFETIME_MAX_MS);
}

/* Writes the repository mark, and renews it every hour, while another repository is alive. */
static void announce_repositories(dcache *farm) {
    record_table *table = farm->host.table;
    if (farm->host.role != FARM_REPOSITORY || !farm->statuses[0].hears_repository ||
        repository_mark_left_ms(table, clock_monotonic_ms()) >
            REPOSITORY_MARK_LIFETIME_MS - RECORD_DAY_MS / 24)
        return;
    thread_message mark = {.kind = THREAD_MESSAGE_WRITE};
    if (table_delete(table, REPOSITORY_MARK_KEY, REPOSITORY_MARK_LIFETIME_MS,
                     node_time_for_write(farm), &mark.item) == TABLE_STORED) {
        farm_thread_serve(farm, &mark);
        farm_thread_flush_tiers(farm);
    }
}

static void on_keys(loop_task *self) {
    dcache *farm = CONTAINER_OF(self, dcache, take_keys);
    pthread_mutex_lock(&farm->report_lock);
    farm_keys keys = farm->keys;
    farm->keys_are_new = false;
    farm->tier_changing_key = true; /* until the tier has been asked */
    pthread_mutex_unlock(&farm->report_lock);

    for (size_t i = 0; i < farm->tier_count; i++)
        farm->tiers[i]->methods->set_keys(farm->tiers[i], &keys);
    if (farm->journal.set_keys)
        farm->journal.set_keys(farm->journal.context, &keys);
    farm_keys_wipe(&keys);
    announce_key_change(farm);
    on_changed(&farm->host);
}

/* The disk has saved more, or a subscriber has released a hold. */
static void on_advance(loop_task *self) {
    dcache *farm = CONTAINER_OF(self, dcache, advance);
    farm->host.saved_mark = farm->saved_mark;
    deliver_saved_answers(farm);
    for (size_t i = 0; i < farm->tier_count; i++)
        if (farm->tiers[i]->methods->host_advanced)
            farm->tiers[i]->methods->host_advanced(farm->tiers[i]);
    confirmations_review(farm);
}

static void add_member(void *members, const farm_member *member) {
    buffer_append(members, span_make(member, sizeof *member));
}

/* A peer that Redis knows too is listed once, as the tier that has heard it best sees it. */
static void add_peer(void *context, const farm_member *member) {
    dcache *farm = context;
    size_t count;
    farm_member *known = (farm_member *)node_members(farm, &count);
    for (size_t i = 0; i < count; i++)
        if (known[i].id == member->id) {
            if (member->state < known[i].state)
                known[i] = *member;
            return;
        }
    add_member(&farm->members, member);
}

static bool all_are_alive(const dcache *farm) {
    size_t count;
    const farm_member *members = node_members(farm, &count);
    for (size_t i = 0; i < count; i++)
        if (members[i].state != FARM_ALIVE &&
            !(members[i].has_left && members[i].role == FARM_PROXY))
            return false;
    return true;
}

static void add_trouble(fault *all, const char *more) {
    fault before = *all;
    fault_set(all, "%s%s%s", before.text, before.text[0] ? "; and " : "", more);
}

/* For advice, Redis counts as a member: the farm's one repository. `all` holds the members. */
static void add_redis_to_view(const tier_status *status, tally_view *view, buffer *all) {
    farm_member redis = {.name = "Redis",
                         .role = FARM_REPOSITORY,
                         .round_trip_is_settled = true,
                         .round_trip_ms = status->round_trip_ms,
                         .clock_offset_ms = status->clock_offset_ms};
    add_member(all, &redis);
    for (size_t i = 0; i < view->other_count; i++)
        add_member(all, &view->others[i]);
    view->others = (const void *)all->block;
    view->other_count++;
    view->has_repository = true;
}

/* Under the report's lock. */
static void add_advice(dcache *farm) {
    farm_member own;
    tally_view view = node_view(farm, &own);
    buffer with_redis = {0};
    if (farm->uses_redis)
        add_redis_to_view(&farm->statuses[0], &view, &with_redis);
    farm_waits waits = {farm->waits.ack_ms, farm->waits.lookup_ms, farm->waits.confirm_ms};
    fault advice = {0}, found;
    if (!advice_check_clocks(&view, &found))
        add_trouble(&advice, found.text);
    if (!advice_check_waits(&view, waits, &found))
        add_trouble(&advice, found.text);
    if (advice.text[0])
        add_trouble(&farm->tier_trouble, advice.text);
    if (advice.text[0] && !farm->has_advice)
        log_limited(LOG_WARNING, "farm: %s", advice.text);
    farm->has_advice = advice.text[0] != 0;
    farm->tier_summary.clock_offset_ms = advice_worst_clock_offset_ms(&view);
    buffer_free(&with_redis);
}

static void refresh_members(dcache *farm) {
    pthread_mutex_lock(&farm->report_lock);
    buffer_consume(&farm->members, buffer_size(&farm->members));
    farm->tiers[0]->methods->visit_members(farm->tiers[0], add_member, &farm->members);
    if (farm->tier_count > 1)
        farm->tiers[1]->methods->visit_members(farm->tiers[1], add_peer, farm);
    tier_status status = farm->tiers[0]->methods->status(farm->tiers[0]);
    fault_set(&farm->tier_trouble, "%s", status.trouble ? status.trouble : "");
    add_advice(farm);
    farm->tier_changing_key = status.changing_key;
    pthread_mutex_unlock(&farm->report_lock);
    farm->tier_summary.hears_everyone = status.ready && all_are_alive(farm);
    confirmations_review(farm);
}

static void on_refresh_members(loop_task *self) {
    dcache *farm = CONTAINER_OF(self, dcache, refresh_members);
    if (farm->tier_count > 0)
        refresh_members(farm);
}

static void on_refresh_tier_summary(loop_task *self) {
    dcache *farm = CONTAINER_OF(self, dcache, refresh_tier_summary);
    if (farm->tier_count == 0)
        return;
    size_t room_before = farm->statuses[0].state_room_bytes;
    bool ready = true, acknowledges = false, answers = false;
    for (size_t i = 0; i < farm->tier_count; i++) {
        farm->statuses[i] = farm->tiers[i]->methods->status(farm->tiers[i]);
        ready &= farm->statuses[i].ready;
        acknowledges |= farm->statuses[i].acknowledges;
        answers |= farm->statuses[i].answers;
    }

    const tier_status *first = &farm->statuses[0];
    node_tier_summary *tier_summary = &farm->tier_summary;
    tier_summary->source = first->source;
    tier_summary->lacks_past = first->lacks_past;
    tier_summary->has_repository = first->has_repository;
    tier_summary->may_lack_state = first->may_lack_state || first->lacks_state;
    tier_summary->acknowledges = acknowledges;
    tier_summary->answers = answers;
    if (first->state_room_bytes != room_before ||
        loop_now_ms(self->loop) > tier_summary->room_claimed_ms + ROOM_REPORT_LAG_MS)
        tier_summary->state_room_bytes = first->state_room_bytes;
    table_set_state_evictable(farm->host.table,
                              first->holds_state && farm->host.role == FARM_PROXY);
    table_set_keeps_tombstones(farm->host.table, !farm->uses_redis && !first->knows_past);
    announce_repositories(farm);
    if (ready || acknowledges)
        predecessor_links_start(farm->predecessors);
    if (ready && !tier_summary->ready) {
        refresh_members(farm);
        announce_key_change(farm);
        tier_summary->ready = true;
    }
}

/* Time jumps when a virtual machine is cloned or restored, so what was random may now be shared
 * with another process. A replicator can tell from the members' clocks too, and takes a new id. */
static void follow_time(dcache *farm) {
    uint64_t last_id = farm->followed_id;
    farm->followed_id = farm->host.id;
    if (!clock_watch_check(&farm->wall, clock_read_both()) &&
        (!last_id || last_id == farm->host.id))
        return;
    random_reseed();
    table_set_writer(farm->host.table, (uint32_t)random_secure_u64());
    farm->time_jumps++;
}

static void on_tick(loop_timer *self) {
    dcache *farm = CONTAINER_OF(self, dcache, tick);
    follow_time(farm);
    bool more_to_sweep = table_sweep(farm->host.table, clock_monotonic_ms());
    timer_set(self, more_to_sweep ? 1 : TICK_MS);
    on_changed(&farm->host);
}

static void on_stop(loop_task *self) {
    dcache *farm = CONTAINER_OF(self, dcache, stop);
    on_inbox(&farm->take_inbox);
    loop_stop(farm->host.loop);
}

void farm_thread_observe_merges(dcache *farm) {
    table_observe_merges(farm->host.table, on_merged, farm);
}

void farm_thread_prepare(dcache *farm) {
    tier_host *host = &farm->host;
    host->answer = on_answer;
    host->confirm = on_confirm;
    host->report_member = on_report_member;
    host->is_in_force = is_in_force;
    host->members_are_current = on_members_current;
    host->last_hold = last_hold;
    host->holds_have_ended = holds_have_ended;
    host->take_broadcast = on_broadcast;
    host->hears_broadcasts = hears_broadcasts;
    host->changed = on_changed;
    farm_thread_observe_merges(farm);

    task_init(&farm->take_inbox, host->loop, on_inbox);
    task_init(&farm->take_keys, host->loop, on_keys);
    task_init(&farm->advance, host->loop, on_advance);
    task_init(&farm->stop, host->loop, on_stop);
    task_init(&farm->refresh_tier_summary, host->loop, on_refresh_tier_summary);
    task_init(&farm->refresh_members, host->loop, on_refresh_members);
    task_init(&farm->wake_clients, host->loop, clients_wake);
    task_init(&farm->revoke_again, host->loop, on_revoke_again);
    timer_init(&farm->tick, host->loop, on_tick);
    list_init(&farm->confirmations);
}

void *farm_thread_run(void *node) {
    dcache *farm = node;

    /* Running the loop once updates its cached time, which dates from dcache_open. */
    loop_stop(farm->host.loop);
    loop_run(farm->host.loop);
    for (size_t i = 0; i < farm->tier_count; i++)
        farm->tiers[i]->methods->start(farm->tiers[i]);
    if (farm->tier_count == 0)
        predecessor_links_start(farm->predecessors);
    timer_set(&farm->tick, 0);
    loop_run(farm->host.loop);
    return NULL;
}
