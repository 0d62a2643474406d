/* Every change has two stages: decide how many buckets each member holds, then decide which. */
#include "balancer/bucket_plan.h"

#include "base/core/random.h"

#include <string.h>

/* The member's index in `members`, or the index at which it would be inserted. */
static size_t place_of(const bucket_plan *plan, backend_id id) {
    size_t low = 0, high = plan->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (plan->members[middle].id < id)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const plan_member *bucket_plan_find(const bucket_plan *plan, backend_id id) {
    size_t place = place_of(plan, id);
    return place < plan->count && plan->members[place].id == id ? &plan->members[place] : NULL;
}

static plan_member *member_of(bucket_plan *plan, backend_id id) {
    ASSERT(bucket_plan_find(plan, id));
    return &plan->members[place_of(plan, id)];
}

static plan_member *member_insert(bucket_plan *plan, plan_entry entry) {
    ASSERT(plan->count < BACKEND_LIMIT && entry.id != BACKEND_NONE && entry.weight > 0);
    ASSERT(!bucket_plan_find(plan, entry.id));
    size_t place = place_of(plan, entry.id);
    plan_member *member = &plan->members[place];
    memmove(member + 1, member, (plan->count++ - place) * sizeof *member);
    *member = (plan_member){.id = entry.id, .weight = entry.weight};
    return member;
}

/* Whether `a`, with `a_count` buckets, has a better claim to one more than `b`. This is the
 * Sainte-Laguë rule, except that every member gets one bucket before any gets a second. Unlike
 * rounding, it never raises a share when another backend joins, nor lowers one when another
 * leaves. */
static bool claims_before(const plan_member *a, unsigned a_count, const plan_member *b,
                          unsigned b_count) {
    uint64_t a_cost = (a_count ? 2 * (uint64_t)a_count + 1 : 0) * b->weight;
    uint64_t b_cost = (b_count ? 2 * (uint64_t)b_count + 1 : 0) * a->weight;
    return a_cost != b_cost ? a_cost < b_cost : a->id < b->id;
}

static void shares_apportion(bucket_plan *plan) {
    for (size_t i = 0; i < plan->count; i++)
        plan->members[i].share = 0;
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++) {
        plan_member *best = &plan->members[0];
        for (plan_member *other = best + 1; other < plan->members + plan->count; other++)
            if (claims_before(other, other->share, best, best->share))
                best = other;
        best->share++;
    }
}

/* Chooses the bucket's owner by rendezvous hashing among the members that have `room` for more
 * buckets, and lowers that member's room by one. */
static backend_id bucket_award(const bucket_plan *plan, size_t bucket, int *room) {
    size_t best = plan->count;
    uint64_t best_score = 0;
    for (size_t i = 0; i < plan->count; i++) {
        random_sequence mixer = {plan->members[i].id ^ (uint64_t)bucket << 56};
        uint64_t score = random_next(&mixer);
        if (room[i] > 0 && score >= best_score) {
            best = i;
            best_score = score;
        }
    }
    ASSERT(best < plan->count);
    room[best]--;
    return plan->members[best].id;
}

static void plan_reshare(bucket_plan *plan) {
    shares_apportion(plan);
    int room[BACKEND_LIMIT] = {0};
    for (size_t i = 0; i < plan->count; i++)
        room[i] = (int)plan->members[i].share;
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        plan->homes[bucket] = bucket_award(plan, bucket, room);
}

/* Takes the bucket from its owner, if the owner holds too many. True if the bucket is then without
 * an owner. */
static bool bucket_release(bucket_plan *plan, size_t bucket, int *room) {
    if (plan->owners[bucket] == BACKEND_NONE)
        return true;
    int *owner_room = &room[place_of(plan, plan->owners[bucket])];
    if (*owner_room >= 0)
        return false;
    (*owner_room)++;
    plan->owners[bucket] = BACKEND_NONE;
    return true;
}

/* Moves just enough buckets to match every member's count. Where it can, a bucket goes to the
 * member that would own it had all started together, so that a backend that recovers gets back the
 * clients that it had. */
static void plan_settle(bucket_plan *plan) {
    int room[BACKEND_LIMIT] = {0};
    for (size_t i = 0; i < plan->count; i++) {
        plan_member *member = &plan->members[i];
        member->is_whole = member->slope.phase == RAMP_TRACKING && member->held >= member->share;
        room[i] = (int)member->held;
    }
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++) {
        if (bucket_plan_find(plan, plan->owners[bucket]))
            room[place_of(plan, plan->owners[bucket])]--;
        else
            plan->owners[bucket] = BACKEND_NONE;
    }
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++) {
        int *home_room = &room[place_of(plan, plan->homes[bucket])];
        if (*home_room > 0 && bucket_release(plan, bucket, room)) {
            plan->owners[bucket] = plan->homes[bucket];
            (*home_room)--;
        }
    }
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        if (plan->owners[bucket] != plan->homes[bucket])
            bucket_release(plan, bucket, room);
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        if (bucket_release(plan, bucket, room))
            plan->owners[bucket] = bucket_award(plan, bucket, room);
}

/* Ranks the members that could take a bucket which another gives up, best first. */
typedef enum recipient_rank {
    RECIPIENT_WHOLE,
    RECIPIENT_UNDERLOADED,
    RECIPIENT_FULL,
    RECIPIENT_OVERLOADED
} recipient_rank;

static recipient_rank recipient_rank_of(const plan_member *member) {
    if (member->load == LOAD_OVER)
        return RECIPIENT_OVERLOADED;
    if (member->is_whole)
        return RECIPIENT_WHOLE;
    return member->load == LOAD_UNDER ? RECIPIENT_UNDERLOADED : RECIPIENT_FULL;
}

/* NULL if nobody but `donor` is a member. */
static plan_member *best_recipient(bucket_plan *plan, const plan_member *donor) {
    plan_member *best = NULL;
    for (plan_member *other = plan->members; other < plan->members + plan->count; other++) {
        if (other == donor)
            continue;
        if (!best || recipient_rank_of(other) < recipient_rank_of(best) ||
            (recipient_rank_of(other) == recipient_rank_of(best) &&
             claims_before(other, other->held, best, best->held)))
            best = other;
    }
    return best;
}

static bool others_are_at_limit(bucket_plan *plan, const plan_member *member) {
    const plan_member *recipient = best_recipient(plan, member);
    return !recipient || recipient_rank_of(recipient) >= RECIPIENT_FULL;
}

/* Ranks the members that could give up a bucket which another gains, best first. */
typedef enum donor_rank { DONOR_OVERLOADED, DONOR_JOINER, DONOR_SURPLUS, DONOR_UNFIT } donor_rank;

static donor_rank donor_rank_of(const plan_member *member) {
    /* Backends that join within one interval all start on half of what ends up as their share. */
    bool just_joined = member->slope.phase == RAMP_RISING && member->slope.last_step == 0;
    if (member->held > member->share && member->load == LOAD_OVER)
        return DONOR_OVERLOADED;
    if (just_joined && member->held > (member->share + 1) / 2)
        return DONOR_JOINER;
    return member->held > member->share ? DONOR_SURPLUS : DONOR_UNFIT;
}

/* While `recipient` is below its share, somebody is above theirs. */
static plan_member *best_donor(bucket_plan *plan, const plan_member *recipient) {
    plan_member *best = NULL;
    for (plan_member *other = plan->members; other < plan->members + plan->count; other++) {
        if (other == recipient || donor_rank_of(other) == DONOR_UNFIT)
            continue;
        if (!best || donor_rank_of(other) < donor_rank_of(best) ||
            (donor_rank_of(other) == donor_rank_of(best) &&
             claims_before(best, best->held - 1, other, other->held - 1)))
            best = other;
    }
    ASSERT(best);
    return best;
}

static void member_gain(bucket_plan *plan, plan_member *member, unsigned wanted) {
    for (; member->held < wanted; member->held++)
        best_donor(plan, member)->held--;
}

static void member_shed(bucket_plan *plan, plan_member *member, unsigned wanted) {
    for (; member->held > wanted; member->held--)
        best_recipient(plan, member)->held++;
}

static void member_take_share(bucket_plan *plan, plan_member *member) {
    member->slope = (ramp){.phase = RAMP_TRACKING};
    member_gain(plan, member, member->share);
}

void bucket_plan_start(bucket_plan *plan, const plan_entry *entries, size_t count) {
    *plan = (bucket_plan){0};
    if (count == 0)
        return;
    for (size_t i = 0; i < count; i++)
        member_insert(plan, entries[i]);
    plan_reshare(plan);
    for (size_t i = 0; i < count; i++)
        plan->members[i].held = plan->members[i].share;
    plan_settle(plan);
}

bool bucket_plan_resume(bucket_plan *plan, const plan_member *members, size_t count,
                        const backend_id owners[BUCKET_COUNT]) {
    bucket_plan resumed = {0};
    unsigned owned = 0;
    for (const plan_member *saved = members; saved < members + count; saved++) {
        if (resumed.count == BACKEND_LIMIT || saved->id == BACKEND_NONE ||
            bucket_plan_find(&resumed, saved->id))
            return false;
        plan_member *member = member_insert(&resumed, (plan_entry){saved->id, saved->weight});
        member->slope = saved->slope;
        member->is_whole = saved->is_whole;
        for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
            member->held += owners[bucket] == saved->id;
        owned += member->held;
    }
    if (count > 0 && owned != BUCKET_COUNT)
        return false;
    if (count > 0) {
        plan_reshare(&resumed);
        memcpy(resumed.owners, owners, sizeof resumed.owners);
    }
    *plan = resumed;
    return true;
}

void bucket_plan_join(bucket_plan *plan, plan_entry entry) {
    if (plan->count == 0) {
        bucket_plan_start(plan, &entry, 1);
        return;
    }
    plan_member *member = member_insert(plan, entry);
    plan_reshare(plan);
    if (others_are_at_limit(plan, member))
        member_take_share(plan, member);
    else
        member_gain(plan, member, ramp_start(&member->slope, member->share));
    plan_settle(plan);
}

void bucket_plan_leave(bucket_plan *plan, backend_id id) {
    plan_member *member = member_of(plan, id);
    if (plan->count == 1) {
        *plan = (bucket_plan){0};
        return;
    }
    member_shed(plan, member, 0);
    plan->count--;
    memmove(member, member + 1, (size_t)(plan->members + plan->count - member) * sizeof *member);
    plan_reshare(plan);
    plan_settle(plan);
}

void bucket_plan_reweigh(bucket_plan *plan, const plan_entry *entries, size_t count) {
    if (count == 0)
        return;
    for (size_t i = 0; i < count; i++)
        member_of(plan, entries[i].id)->weight = entries[i].weight;
    plan_reshare(plan);
    for (size_t i = 0; i < plan->count; i++)
        if (recipient_rank_of(&plan->members[i]) == RECIPIENT_WHOLE)
            member_take_share(plan, &plan->members[i]);
    plan_settle(plan);
}

void bucket_plan_report(bucket_plan *plan, backend_id id, double load) {
    member_of(plan, id)->load = load_level_of(load);
}

void bucket_plan_step(bucket_plan *plan, backend_id id) {
    plan_member *member = member_of(plan, id);
    if (member->load == LOAD_OVER) {
        const plan_member *recipient = best_recipient(plan, member);
        if (!recipient || recipient_rank_of(recipient) == RECIPIENT_OVERLOADED)
            return; /* moving buckets among the overloaded helps nobody */
        member_shed(plan, member,
                    ramp_step(&member->slope, member->held, member->share, member->load));
    } else if (member->slope.phase == RAMP_RISING && others_are_at_limit(plan, member)) {
        member_take_share(plan, member);
    } else {
        member_gain(plan, member,
                    ramp_step(&member->slope, member->held, member->share, member->load));
    }
    plan_settle(plan);
}
