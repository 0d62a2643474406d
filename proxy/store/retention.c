#include "proxy/store/retention.h"

#include <math.h>

#define COST_MOST 15
#define MOVED_SHARE_TARGET 0.5
#define SCORE_ABOVE_ALL 20.0

uint8_t retention_cost_class(uint64_t fetch_ms, uint64_t body_size) {
    double ms_per_mib = (double)MAX(fetch_ms, 1) * (double)MIB / (double)MAX(body_size, KIB);
    return (uint8_t)fmin(log2(fmax(ms_per_mib, 1)), COST_MOST);
}

retention_policy retention_policy_for(size_t segment_count, double traffic_weight) {
    size_t low_mark = MIN(MAX(segment_count / 32, 2), 128);
    return (retention_policy){
        .traffic_weight = traffic_weight,
        .low_mark = low_mark,
        .high_mark = 2 * low_mark,
        .memory = MIN(MAX(segment_count / 4, 8), 1024),
    };
}

/* Each byte kept saves `uses` bytes of traffic, and `uses` times its cost in waiting. The score is
 * the logarithm of a weighted geometric mean of the two. */
bool retention_keeps(const retention_policy *policy, uint8_t uses, uint8_t cost) {
    if (uses == 0)
        return false;
    double score = log2(uses) + (1 - policy->traffic_weight) * cost;
    double excess = (policy->moved_share - MOVED_SHARE_TARGET) / (1 - MOVED_SHARE_TARGET);
    return score >= excess * SCORE_ABOVE_ALL;
}

void retention_note_collected(retention_policy *policy, double moved_share) {
    policy->moved_share += (moved_share - policy->moved_share) / (double)policy->memory;
}
