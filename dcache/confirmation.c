/* Finds out on which members a revocation or a purge is in force. Runs on the farm thread. */
#include "base/core/memory.h"
#include "dcache/node.h"
#include "dcache/records/repository_mark.h"
#include "dcache/revocations.h"

enum { FIRST_PAUSE_MS = 10, LONGEST_PAUSE_MS = 200 };

typedef struct confirmation {
    list link;
    dcache *farm;
    tier_ticket ticket;     /* the client's */
    tier_ticket request_id; /* the tiers' */
    span key;
    record_version version;
    uint64_t deadline_ms, pause_ms;
    bool has_asked, knows_members;
    loop_timer ask_again;
    loop_task review;
    confirmation_tally tally;
    memory_arena arena;
} confirmation;

static void confirmation_free(confirmation *pending) {
    list_remove(&pending->link);
    timer_stop(&pending->ask_again);
    task_cancel(&pending->review);
    tally_clear(&pending->tally);
    arena_free(&pending->arena);
    free(pending);
}

static void add_standing(void *answer, const farm_member *member, member_standing standing) {
    buffer_append_integer(answer, standing, 1);
    buffer_append_vector(answer, span_of(member->name), 1);
}

static void conclude(confirmation *pending, const tally_view *view, dcache_result result) {
    dcache *farm = pending->farm;
    bool is_held = farm->uses_redis ? pending->knows_members
                                    : farm->tier_count == 0 || tally_is_held(&pending->tally, view);
    buffer answer = {0};
    buffer_append_integer(&answer, is_held, 1);
    tally_visit(&pending->tally, view, add_standing, &answer);
    client_deliver(farm, pending->ticket, result, buffer_span(&answer));
    buffer_free(&answer);
    confirmation_free(pending);
}

/* Revoking all is complete only once its last version is in force. Answers about an earlier one may
 * still come, so the requests for the new one have a number of their own. */
static void follow_latest_version(confirmation *pending) {
    record held;
    if (!revocation_is_of_all(pending->key) ||
        !dcache_read(pending->farm, pending->key, &held, NULL) ||
        !record_version_is_later(held.version, pending->version))
        return;
    pending->version = held.version;
    pending->request_id = ++pending->farm->confirmation_requests;
    pending->knows_members = !pending->farm->uses_redis;
    tally_clear(&pending->tally);
    timer_set(&pending->ask_again, 0);
    pending->has_asked = false;
}

static void on_review(loop_task *self) {
    confirmation *pending = CONTAINER_OF(self, confirmation, review);
    dcache *farm = pending->farm;
    tier_host *host = &farm->host;
    if (farm->must_revoke_again) /* which ends in another review */
        return;
    follow_latest_version(pending);
    if (host->is_in_force(host, pending->key, pending->version))
        tally_confirm(&pending->tally, host->id);

    farm_member own;
    tally_view view = node_view(farm, &own);
    view.has_several_repositories =
        repository_mark_left_ms(host->table, loop_now_ms(host->loop)) > 0;
    if (pending->has_asked && pending->knows_members && farm->tier_summary.ready &&
        !tally_is_waiting(&pending->tally, &view))
        conclude(pending, &view, DCACHE_DONE);
    else if (loop_now_ms(host->loop) >= pending->deadline_ms)
        conclude(pending, &view, DCACHE_UNCONFIRMED);
}

static void on_ask_again(loop_timer *self) {
    confirmation *pending = CONTAINER_OF(self, confirmation, ask_again);
    for (size_t i = 0; i < pending->farm->tier_count; i++) {
        second_tier *tier = pending->farm->tiers[i];
        tier->methods->ask_in_force(tier, pending->key, pending->version, pending->request_id);
        tier->methods->flush(tier);
    }
    task_defer(&pending->review);
    pending->has_asked = true;
    farm_member own;
    tally_view view = node_view(pending->farm, &own);
    timer_set(&pending->ask_again, pending->pause_ms + tally_round_trip_ms(&view) * 5 / 4);
    pending->pause_ms = MIN(2 * pending->pause_ms, LONGEST_PAUSE_MS);
}

void confirmation_begin(dcache *farm, const record *item, tier_ticket ticket) {
    event_loop *loop = farm->host.loop;
    confirmation *pending = NEW(confirmation);
    pending->farm = farm;
    pending->ticket = ticket;
    pending->request_id = ++farm->confirmation_requests;
    pending->key = arena_copy(&pending->arena, item->key);
    pending->version = item->version;
    pending->deadline_ms = loop_now_ms(loop) + farm->waits.confirm_ms;
    pending->knows_members = !farm->uses_redis;
    pending->pause_ms = FIRST_PAUSE_MS;
    timer_init(&pending->ask_again, loop, on_ask_again);
    task_init(&pending->review, loop, on_review);
    list_push_back(&farm->confirmations, &pending->link);
    timer_set(&pending->ask_again, 0);
}

static confirmation *confirmation_find(const dcache *farm, tier_ticket ticket) {
    LIST_EACH (link, &farm->confirmations)
        if (CONTAINER_OF(link, confirmation, link)->request_id == ticket)
            return CONTAINER_OF(link, confirmation, link);
    return NULL;
}

void confirmation_add_member(dcache *farm, tier_ticket ticket, uint64_t member_id) {
    confirmation *pending = confirmation_find(farm, ticket);
    if (pending && tally_confirm(&pending->tally, member_id))
        task_defer(&pending->review);
}

/* Redis lists every member itself. */
void confirmation_report_member(dcache *farm, tier_ticket ticket, const farm_member *member) {
    confirmation *pending = confirmation_find(farm, ticket);
    if (pending && !farm->uses_redis)
        tally_report(&pending->tally, member);
}

void confirmation_trust_members(dcache *farm, tier_ticket ticket) {
    confirmation *pending = confirmation_find(farm, ticket);
    if (pending) {
        pending->knows_members = true;
        task_defer(&pending->review);
    }
}

bool confirmations_await_revoke_all(const dcache *farm) {
    LIST_EACH (link, &farm->confirmations)
        if (revocation_is_of_all(CONTAINER_OF(link, confirmation, link)->key))
            return true;
    return false;
}

void confirmations_review(dcache *farm) {
    LIST_EACH (link, &farm->confirmations)
        task_defer(&CONTAINER_OF(link, confirmation, link)->review);
}

void confirmations_withdraw(dcache *farm, buffer *requests) {
    LIST_EACH (link, &farm->confirmations) {
        confirmation *pending = CONTAINER_OF(link, confirmation, link);
        thread_message_append(
            requests, &(thread_message){THREAD_MESSAGE_CONFIRM, .ticket = pending->ticket,
                                        .item = {pending->key, .version = pending->version}});
        confirmation_free(pending);
    }
}

void confirmations_abandon(dcache *farm) {
    for (list *link; (link = list_pop_front(&farm->confirmations));)
        confirmation_free(CONTAINER_OF(link, confirmation, link));
}
