#include "dcache/redis/master_choice.h"

static size_t supporters(const redis_master_report *reports, size_t count,
                         const redis_master_report *claim) {
    size_t found = 0;
    for (size_t i = 0; i < count; i++)
        found += reports[i].epoch == claim->epoch &&
                 redis_location_equal(&reports[i].master, &claim->master);
    return found;
}

redis_master_verdict redis_master_choose(redis_master_choice *choice,
                                         const redis_master_report *reports, size_t count,
                                         size_t sentinel_count) {
    if (count == 0)
        return MASTER_UNCONFIRMED;
    const redis_master_report *best = reports;
    for (const redis_master_report *next = reports; next < reports + count; next++)
        if (next->epoch != best->epoch
                ? next->epoch > best->epoch
                : supporters(reports, count, next) > supporters(reports, count, best))
            best = next;

    redis_master_report *chosen = &choice->chosen;
    bool is_same = choice->is_made && redis_location_equal(&best->master, &chosen->master);
    if (choice->is_made && best->epoch <= chosen->epoch) {
        /* Only a majority can say that the Sentinels were set up afresh, and count from 0 again. */
        bool has_majority = 2 * supporters(reports, count, best) > sentinel_count;
        if (!has_majority)
            return is_same || supporters(reports, count, chosen) > 0 ? MASTER_KEPT
                                                                     : MASTER_UNCONFIRMED;
    }
    *choice = (redis_master_choice){true, *best};
    return is_same ? MASTER_KEPT : MASTER_CHANGED;
}
