#include "proxy/store/worth.h"

#include <math.h>

#define COST_MOST 15
#define MOVED_SHARE_TARGET 0.5
#define WORTH_ABOVE_ALL 20.0

uint8_t worth_cost_class(uint64_t fetch_ms, uint64_t body_size) {
    double ms_per_mib = (double)MAX(fetch_ms, 1) * (double)MIB / (double)MAX(body_size, KIB);
    return (uint8_t)fmin(log2(fmax(ms_per_mib, 1)), COST_MOST);
}

worth_policy worth_policy_for(size_t arena_count, double traffic_weight) {
    size_t low_mark = MIN(MAX(arena_count / 32, 2), 128);
    return (worth_policy){
        .traffic_weight = traffic_weight,
        .low_mark = low_mark,
        .high_mark = 2 * low_mark,
        .memory = MIN(MAX(arena_count / 4, 8), 1024),
    };
}

/* Each byte kept saves `uses` bytes of traffic, and `uses` times its cost in waiting. Worth is the
 * logarithm of a weighted geometric mean of the two. */
bool worth_keeping(const worth_policy *policy, uint8_t uses, uint8_t cost) {
    if (uses == 0)
        return false;
    double worth = log2(uses) + (1 - policy->traffic_weight) * cost;
    double excess = (policy->moved_share - MOVED_SHARE_TARGET) / (1 - MOVED_SHARE_TARGET);
    return worth >= excess * WORTH_ABOVE_ALL;
}

void worth_note_collected(worth_policy *policy, double moved_share) {
    policy->moved_share += (moved_share - policy->moved_share) / (double)policy->memory;
}
