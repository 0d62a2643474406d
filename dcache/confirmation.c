/* Finds out on which members a revocation or a purge is in force. Runs on the farm thread. */
#include "base/core/memory.h"
#include "dcache/node.h"

enum { FIRST_PAUSE_MS = 10, LONGEST_PAUSE_MS = 200 };

typedef struct confirmation {
    list link;
    dcache *farm;
    tier_ticket ticket;
    span key;
    record_version version;
    uint64_t deadline_ms, pause_ms;
    bool knows_members;
    loop_timer ask_again;
    loop_task review;
    hash_map confirmed;
    buffer ids; /* the same, as the answer carries them */
    memory_arena arena;
} confirmation;

static void confirmation_free(confirmation *call) {
    list_remove(&call->link);
    timer_stop(&call->ask_again);
    task_cancel(&call->review);
    hash_map_free(&call->confirmed);
    buffer_free(&call->ids);
    arena_free(&call->arena);
    free(call);
}

static bool has_confirmed(const confirmation *call, uint64_t id) {
    return hash_map_find(&call->confirmed, span_make(&id, sizeof id)) != NULL;
}

static void note_confirmed(confirmation *call, uint64_t id) {
    if (has_confirmed(call, id))
        return;
    hash_map_insert(&call->confirmed, ARENA_NEW(&call->arena, hash_entry),
                    arena_copy(&call->arena, span_make(&id, sizeof id)));
    buffer_append_integer(&call->ids, id, sizeof id);
    task_defer(&call->review);
}

/* The dead are not waited for: they catch up before they are ready again. */
static bool others_have_confirmed(const confirmation *call) {
    size_t count;
    const farm_member *members = node_members(call->farm, &count);
    for (size_t i = 0; i < count; i++)
        if (members[i].state != FARM_DEAD && !has_confirmed(call, members[i].id))
            return false;
    return call->knows_members && call->farm->outlook.ready;
}

static void on_review(loop_task *self) {
    confirmation *call = CONTAINER_OF(self, confirmation, review);
    tier_host *host = &call->farm->host;
    bool holds_here = host->is_in_force(host, call->key, call->version);
    if (holds_here)
        note_confirmed(call, host->id);

    bool is_complete = holds_here && others_have_confirmed(call);
    if (!is_complete && loop_now_ms(host->loop) < call->deadline_ms)
        return;
    client_deliver(call->farm, call->ticket, is_complete ? DCACHE_DONE : DCACHE_UNCONFIRMED,
                   buffer_span(&call->ids));
    confirmation_free(call);
}

static void on_ask_again(loop_timer *self) {
    confirmation *call = CONTAINER_OF(self, confirmation, ask_again);
    for (size_t i = 0; i < call->farm->tier_count; i++) {
        second_tier *tier = call->farm->tiers[i];
        tier->methods->ask_in_force(tier, call->key, call->version, call->ticket);
        tier->methods->flush(tier);
    }
    task_defer(&call->review);
    timer_set(&call->ask_again, call->pause_ms);
    call->pause_ms = MIN(2 * call->pause_ms, LONGEST_PAUSE_MS);
}

void confirmation_begin(dcache *farm, const record *item, tier_ticket ticket) {
    event_loop *loop = farm->host.loop;
    confirmation *call = NEW(confirmation);
    call->farm = farm;
    call->ticket = ticket;
    call->key = arena_copy(&call->arena, item->key);
    call->version = item->version;
    call->deadline_ms = loop_now_ms(loop) + farm->waits.confirm_ms;
    call->knows_members = !farm->uses_redis;
    call->pause_ms = FIRST_PAUSE_MS;
    timer_init(&call->ask_again, loop, on_ask_again);
    task_init(&call->review, loop, on_review);
    list_push_back(&farm->confirmations, &call->link);
    timer_set(&call->ask_again, 0);
}

static confirmation *confirmation_find(const dcache *farm, tier_ticket ticket) {
    LIST_EACH (link, &farm->confirmations)
        if (CONTAINER_OF(link, confirmation, link)->ticket == ticket)
            return CONTAINER_OF(link, confirmation, link);
    return NULL;
}

void confirmation_add_member(dcache *farm, tier_ticket ticket, uint64_t member_id) {
    confirmation *call = confirmation_find(farm, ticket);
    if (call)
        note_confirmed(call, member_id);
}

void confirmation_trust_members(dcache *farm, tier_ticket ticket) {
    confirmation *call = confirmation_find(farm, ticket);
    if (call) {
        call->knows_members = true;
        task_defer(&call->review);
    }
}

void confirmations_review(dcache *farm) {
    LIST_EACH (link, &farm->confirmations)
        task_defer(&CONTAINER_OF(link, confirmation, link)->review);
}

void confirmations_abandon(dcache *farm) {
    for (list *link; (link = list_pop_front(&farm->confirmations));)
        confirmation_free(CONTAINER_OF(link, confirmation, link));
}
