#include "dcache/tier/tally.h"

enum { REPORTED_MAX = 1024, ROUNDING_MS = 2, CAUTIOUS_REPEATS = 3 };

void tally_clear(confirmation_tally *tally) {
    hash_map_free(&tally->confirmed);
    buffer_free(&tally->reported);
    arena_free(&tally->arena);
    *tally = (confirmation_tally){0};
}

static bool has_confirmed(const confirmation_tally *tally, const farm_member *member) {
    return hash_map_find(&tally->confirmed, span_make(&member->id, sizeof member->id)) != NULL;
}

bool tally_confirm(confirmation_tally *tally, uint64_t member_id) {
    span key = span_make(&member_id, sizeof member_id);
    if (hash_map_find(&tally->confirmed, key))
        return false;
    hash_map_insert(&tally->confirmed, ARENA_NEW(&tally->arena, hash_entry),
                    arena_copy(&tally->arena, key));
    return true;
}

static farm_member *reported_of(const confirmation_tally *tally, size_t *count) {
    *count = buffer_size(&tally->reported) / sizeof(farm_member);
    return (void *)tally->reported.block;
}

void tally_report(confirmation_tally *tally, const farm_member *member) {
    size_t count;
    farm_member *reported = reported_of(tally, &count);
    for (size_t i = 0; i < count; i++)
        if (address_equal(&reported[i].at, &member->at)) {
            if (member->id && (!reported[i].id || member->heard_ms < reported[i].heard_ms))
                reported[i] = *member;
            return;
        }
    if (count < REPORTED_MAX)
        buffer_append(&tally->reported, span_make(member, sizeof *member));
}

/* Whether `known` is the reported member, or a process that has taken its place. */
static bool stands_for(const farm_member *known, const farm_member *reported) {
    bool has_address = address_equal(&known->at, &reported->at);
    if (!reported->id)
        return has_address;
    bool has_name = reported->state == FARM_DEAD && known->role == reported->role &&
                    strcmp(known->name, reported->name) == 0;
    return known->id == reported->id ||
           ((has_address || has_name) && known->heard_ms <= reported->heard_ms);
}

static bool is_known(const tally_view *farm, const farm_member *reported) {
    for (size_t i = 0; i < farm->other_count; i++)
        if (stands_for(&farm->others[i], reported))
            return true;
    return false;
}

static member_standing standing_of(const confirmation_tally *tally, const farm_member *member) {
    if (has_confirmed(tally, member))
        return STANDING_CONFIRMED;
    return member->has_left ? STANDING_LEFT : STANDING_PENDING;
}

static bool repositories_have_answered(const confirmation_tally *tally, const tally_view *farm) {
    size_t count = 0;
    for (size_t i = 0; i < farm->other_count; i++)
        count += farm->others[i].role == FARM_REPOSITORY && has_confirmed(tally, &farm->others[i]);
    bool needs_two = farm->has_several_repositories && farm->self->role != FARM_REPOSITORY;
    return count >= (needs_two ? 2 : 1);
}

void tally_visit(const confirmation_tally *tally, const tally_view *farm, tally_visitor *visit,
                 void *context) {
    visit(context, farm->self, standing_of(tally, farm->self));
    for (size_t i = 0; i < farm->other_count; i++)
        visit(context, &farm->others[i], standing_of(tally, &farm->others[i]));
    size_t count;
    const farm_member *reported = reported_of(tally, &count);
    bool is_vouched_for = repositories_have_answered(tally, farm);
    for (size_t i = 0; i < count; i++)
        if ((reported[i].id || !is_vouched_for) && !is_known(farm, &reported[i]))
            visit(context, &reported[i], standing_of(tally, &reported[i]));
}

/* Dead members are not waited for: they catch up before they are ready again. */
bool tally_is_waiting(const confirmation_tally *tally, const tally_view *farm) {
    for (size_t i = 0; i < farm->other_count; i++)
        if (farm->others[i].state != FARM_DEAD && !has_confirmed(tally, &farm->others[i]))
            return true;
    return !has_confirmed(tally, farm->self);
}

typedef struct holders {
    size_t repositories, proxies, pending;
} holders;

static void count_holder(void *context, const farm_member *member, member_standing standing) {
    holders *count = context;
    if (standing == STANDING_CONFIRMED)
        ++*(member->role == FARM_REPOSITORY ? &count->repositories : &count->proxies);
    count->pending += standing == STANDING_PENDING;
}

bool tally_is_held(const confirmation_tally *tally, const tally_view *farm) {
    holders count = {0};
    tally_visit(tally, farm, count_holder, &count);
    if (farm->has_repository)
        return count.repositories > 0;
    return count.proxies > has_confirmed(tally, farm->self) || count.pending == 0;
}

uint64_t tally_round_trip_ms(const tally_view *farm) {
    uint64_t longest_ms = 0;
    for (size_t i = 0; i < farm->other_count; i++)
        if (farm->others[i].state == FARM_ALIVE)
            longest_ms = MAX(longest_ms, farm->others[i].round_trip_ms);
    return longest_ms;
}

/* A record's age leaves out its time on the wire, and the path may have become slower since it was
 * measured. So an open order assumes the worst, but only a few times: two nodes that both did so
 * would outbid each other without end. */
bool record_may_be_older(const record *theirs, uint64_t lifetime_ms, own_order ours,
                         const tally_view *farm) {
    uint64_t age_ms = lifetime_ms - MIN(theirs->ttl_ms, lifetime_ms);
    return (ours.is_open && ours.repeats < CAUTIOUS_REPEATS) ||
           age_ms + 2 * tally_round_trip_ms(farm) + ROUNDING_MS > ours.age_ms;
}
