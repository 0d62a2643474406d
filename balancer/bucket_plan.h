/* Decides who owns each of the 256 traffic buckets. No I/O and no clock: the caller says who is
 * alive and how loaded, and when an interval has passed. Nothing here is random, so two balancers
 * that see the same events make the same plan.
 *
 * While the plan has a member every bucket has one as its owner, and a bucket only ever moves from
 * a member whose count falls to one whose count rises. */
#pragma once

#include "admin/ramp.h"

enum { BUCKET_COUNT = 256, BACKEND_LIMIT = 256 };

/* The same for one backend on every balancer. */
typedef uint64_t backend_id;
#define BACKEND_NONE ((backend_id)0)

typedef struct plan_entry {
    backend_id id;
    unsigned weight; /* 1 to 65535 */
} plan_entry;

typedef struct plan_member {
    backend_id id;
    unsigned weight, share, held;
    ramp slope;
    load_level load;
    bool is_whole; /* past its ramp, and holding at least its share */
} plan_member;

/* All zero is an empty plan. Callers read it, and change it only through the functions below. */
typedef struct bucket_plan {
    plan_member members[BACKEND_LIMIT]; /* sorted by id */
    size_t count;
    backend_id owners[BUCKET_COUNT];
    backend_id homes[BUCKET_COUNT]; /* the owners if these members had all started together */
} bucket_plan;

/* NULL if it is no member. */
const plan_member *bucket_plan_find(const bucket_plan *plan, backend_id id);

/* Replaces the plan with one for backends that start together, each on its full share. */
void bucket_plan_start(bucket_plan *plan, const plan_entry *entries, size_t count);

/* Replaces the plan with another balancer's. Of each member it takes the id, weight, ramp and
 * `is_whole`. False, with nothing changed, unless they are distinct and own every bucket. */
MUST_USE bool bucket_plan_resume(bucket_plan *plan, const plan_member *members, size_t count,
                                 const backend_id owners[BUCKET_COUNT]);

/* Starts a backend on half its share, or on all of it if the others are at their limit. The backend
 * must not be a member yet, and the plan must not be full. */
void bucket_plan_join(bucket_plan *plan, plan_entry entry);

/* Hands a member's buckets to those best able to carry them. */
void bucket_plan_leave(bucket_plan *plan, backend_id id);

/* Changes members' weights. Whoever held its whole share gets the new one at once. */
void bucket_plan_reweigh(bucket_plan *plan, const plan_entry *entries, size_t count);

/* Notes a member's load. Moves nothing. */
void bucket_plan_report(bucket_plan *plan, backend_id id, double load);

/* Decides, once an interval, whether a member gains or sheds buckets, from the loads last
 * reported. */
void bucket_plan_step(bucket_plan *plan, backend_id id);
