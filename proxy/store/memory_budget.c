#include "proxy/store/memory_budget.h"

#include "base/telemetry/metrics.h"
#include "proxy/store/prefault.h"

#define PREFAULT_STEP_BYTES (64 * KIB)

METRIC_COUNTER(evictions, METRICS_PROXY, "tlsfarm_store_memory_evictions_total",
               "Names dropped from memory to make room.");

/* Threads may race here, which costs a needless step or a missed one. */
void memory_budget_prefault(memory_budget *budget) {
    uint64_t used = budget->used_bytes;
    if (used > budget->prefaulted_bytes) {
        budget->prefaulted_bytes = used + PREFAULT_STEP_BYTES;
        prefault_heap(PREFAULT_STEP_BYTES * 3 / 2); /* the allocator has its own overhead */
    }
}

/* Looks at the unkept bytes before each eviction, since evicting a body that is being read frees
 * nothing, and only adds to them. */
static bool evict_for(memory_budget *budget, uint64_t bytes, uint64_t unkept_bytes_most) {
    while (atomic_load_explicit(&budget->used_bytes, memory_order_relaxed) + bytes >
           budget->limit_bytes) {
        if (budget->unkept_bytes >= unkept_bytes_most || !budget->evict(budget->context))
            return false;
        metric_add(&evictions, 1);
    }
    return true;
}

bool memory_budget_make_room(memory_budget *budget, uint64_t bytes) {
    return evict_for(budget, bytes, UINT64_MAX);
}

bool memory_budget_make_room_to_write(memory_budget *budget, uint64_t bytes, bool is_small) {
    uint64_t eighth = budget->limit_bytes / 8;
    if (is_small)
        return evict_for(budget, bytes, 7 * eighth);
    return budget->unkept_bytes < 6 * eighth && evict_for(budget, bytes, 4 * eighth);
}
