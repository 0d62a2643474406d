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

static void confirmation_free(confirmation *pending) {
    list_remove(&pending->link);
    timer_stop(&pending->ask_again);
    task_cancel(&pending->review);
    hash_map_free(&pending->confirmed);
    buffer_free(&pending->ids);
    arena_free(&pending->arena);
    free(pending);
}

static bool has_confirmed(const confirmation *pending, uint64_t id) {
    return hash_map_find(&pending->confirmed, span_make(&id, sizeof id)) != NULL;
}

static void note_confirmed(confirmation *pending, uint64_t id) {
    if (has_confirmed(pending, id))
        return;
    hash_map_insert(&pending->confirmed, ARENA_NEW(&pending->arena, hash_entry),
                    arena_copy(&pending->arena, span_make(&id, sizeof id)));
    buffer_append_integer(&pending->ids, id, sizeof id);
    task_defer(&pending->review);
}

/* Dead members are not waited for: they catch up before they are ready again. */
static bool others_have_confirmed(const confirmation *pending) {
    size_t count;
    const farm_member *members = node_members(pending->farm, &count);
    for (size_t i = 0; i < count; i++)
        if (members[i].state != FARM_DEAD && !has_confirmed(pending, members[i].id))
            return false;
    return pending->knows_members && pending->farm->tier_summary.ready;
}

static void on_review(loop_task *self) {
    confirmation *pending = CONTAINER_OF(self, confirmation, review);
    tier_host *host = &pending->farm->host;
    bool holds_here = host->is_in_force(host, pending->key, pending->version);
    if (holds_here)
        note_confirmed(pending, host->id);

    bool is_complete = holds_here && others_have_confirmed(pending);
    if (!is_complete && loop_now_ms(host->loop) < pending->deadline_ms)
        return;
    client_deliver(pending->farm, pending->ticket, is_complete ? DCACHE_DONE : DCACHE_UNCONFIRMED,
                   buffer_span(&pending->ids));
    confirmation_free(pending);
}

static void on_ask_again(loop_timer *self) {
    confirmation *pending = CONTAINER_OF(self, confirmation, ask_again);
    for (size_t i = 0; i < pending->farm->tier_count; i++) {
        second_tier *tier = pending->farm->tiers[i];
        tier->methods->ask_in_force(tier, pending->key, pending->version, pending->ticket);
        tier->methods->flush(tier);
    }
    task_defer(&pending->review);
    timer_set(&pending->ask_again, pending->pause_ms);
    pending->pause_ms = MIN(2 * pending->pause_ms, LONGEST_PAUSE_MS);
}

void confirmation_begin(dcache *farm, const record *item, tier_ticket ticket) {
    event_loop *loop = farm->host.loop;
    confirmation *pending = NEW(confirmation);
    pending->farm = farm;
    pending->ticket = ticket;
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
        if (CONTAINER_OF(link, confirmation, link)->ticket == ticket)
            return CONTAINER_OF(link, confirmation, link);
    return NULL;
}

void confirmation_add_member(dcache *farm, tier_ticket ticket, uint64_t member_id) {
    confirmation *pending = confirmation_find(farm, ticket);
    if (pending)
        note_confirmed(pending, member_id);
}

void confirmation_trust_members(dcache *farm, tier_ticket ticket) {
    confirmation *pending = confirmation_find(farm, ticket);
    if (pending) {
        pending->knows_members = true;
        task_defer(&pending->review);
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
