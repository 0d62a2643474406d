#include "proxy/store/ram_tier.h"

#include "base/telemetry/metrics.h"
#include "proxy/store/entry.h"

METRIC_COUNTER(evictions, METRICS_PROXY, "tlsfarm_store_memory_evictions_total",
               "Names dropped from memory to make room.");

#define TYPICAL_ENTRY_BYTES (2 * KIB)

void ram_tier_init(ram_tier *tier, uint64_t budget_bytes) {
    *tier = (ram_tier){.budget_bytes = budget_bytes};
    pthread_mutex_init(&tier->lock, NULL);
    s3fifo_init(&tier->policy, MIN(budget_bytes / TYPICAL_ENTRY_BYTES, 16 * MIB));
}

static void count_in(ram_tier *tier, entry *added) {
    entry_hold(added);
    atomic_store_explicit(&added->in_ram_tier, true, memory_order_relaxed);
    tier->totals.objects += added->vector.count;
    for (size_t i = 0; i < added->vector.count; i++) {
        store_object *object = added->alternates[i].object;
        if (object->ram_tier_shares++ > 0)
            continue;
        if (object->ram_tier_counted)
            tier->unkept_bytes -= object->size;
        object->ram_tier_counted = atomic_load(&object->resident);
        tier->totals.stored_bytes += object->ram_tier_counted ? object->size : 0;
    }
}

/* The caller releases the entry once it has unlocked. */
static void count_out(ram_tier *tier, entry *gone) {
    atomic_store_explicit(&gone->in_ram_tier, false, memory_order_relaxed);
    tier->totals.objects -= gone->vector.count;
    for (size_t i = 0; i < gone->vector.count; i++) {
        store_object *object = gone->alternates[i].object;
        if (--object->ram_tier_shares == 0 && object->ram_tier_counted) {
            tier->totals.stored_bytes -= object->size;
            tier->unkept_bytes += object->size;
        }
    }
}

static bool evict_one(ram_tier *tier) {
    pthread_mutex_lock(&tier->lock);
    s3fifo_item *item = s3fifo_evict(&tier->policy);
    entry *victim = item ? CONTAINER_OF(item, entry, rank) : NULL;
    if (victim)
        count_out(tier, victim);
    pthread_mutex_unlock(&tier->lock);

    entry_release(victim);
    return victim != NULL;
}

void ram_tier_free(ram_tier *tier) {
    while (evict_one(tier))
        continue;
    ASSERT(tier->used_bytes == 0 && tier->unkept_bytes == 0);
    s3fifo_free(&tier->policy);
    pthread_mutex_destroy(&tier->lock);
}

/* Looks at the unkept bytes before each eviction, since evicting a body that is being read frees
 * nothing, and only adds to them. */
static bool evict_for(ram_tier *tier, uint64_t bytes, uint64_t unkept_bytes_most) {
    while (atomic_load_explicit(&tier->used_bytes, memory_order_relaxed) + bytes >
           tier->budget_bytes) {
        if (tier->unkept_bytes >= unkept_bytes_most || !evict_one(tier))
            return false;
        metric_add(&evictions, 1);
    }
    return true;
}

bool ram_tier_make_room(ram_tier *tier, uint64_t bytes) {
    return evict_for(tier, bytes, UINT64_MAX);
}

bool ram_tier_make_room_to_write(ram_tier *tier, uint64_t bytes, bool is_small) {
    uint64_t eighth = tier->budget_bytes / 8;
    if (is_small)
        return evict_for(tier, bytes, 7 * eighth);
    return tier->unkept_bytes < 6 * eighth && evict_for(tier, bytes, 4 * eighth);
}

void ram_tier_admit(ram_tier *tier, entry *added, entry *old) {
    pthread_mutex_lock(&tier->lock);
    bool enters = added->vector.count > 0 && !added->in_ram_tier && entry_is_current(added);
    bool leaves = old && old->in_ram_tier;
    if (enters && leaves)
        s3fifo_replace(&tier->policy, &old->rank, &added->rank);
    else if (enters)
        s3fifo_insert(&tier->policy, &added->rank);
    else if (leaves)
        s3fifo_remove(&tier->policy, &old->rank);

    if (enters)
        count_in(tier, added);
    if (leaves)
        count_out(tier, old);
    pthread_mutex_unlock(&tier->lock);

    if (leaves)
        entry_release(old);
}

void ram_tier_drop(ram_tier *tier, entry *gone) {
    pthread_mutex_lock(&tier->lock);
    bool leaves = gone->in_ram_tier;
    if (leaves) {
        s3fifo_remove(&tier->policy, &gone->rank);
        count_out(tier, gone);
    }
    pthread_mutex_unlock(&tier->lock);

    if (leaves)
        entry_release(gone);
}

store_totals ram_tier_totals(ram_tier *tier) {
    pthread_mutex_lock(&tier->lock);
    store_totals totals = tier->totals;
    pthread_mutex_unlock(&tier->lock);
    return totals;
}
