#include "proxy/store/ram_tier.h"

#include "base/core/memory.h"

#define TYPICAL_ENTRY_BYTES (2 * KIB)

struct ram_tier {
    memory_budget *budget;
    pthread_mutex_t lock;
    s3fifo policy;
    store_totals totals;
};

static void count_in(ram_tier *tier, entry *added) {
    entry_hold(added);
    atomic_store_explicit(&added->in_ram_tier, true, memory_order_relaxed);
    tier->totals.objects += added->vector.count;
    for (size_t i = 0; i < added->vector.count; i++) {
        store_object *object = added->alternates[i].object;
        if (object->ram_tier_shares++ > 0)
            continue;
        if (object->ram_tier_counted)
            tier->budget->unkept_bytes -= object->size;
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
            tier->budget->unkept_bytes += object->size;
        }
    }
}

static bool evict_one(void *context) {
    ram_tier *tier = context;
    pthread_mutex_lock(&tier->lock);
    s3fifo_item *item = s3fifo_evict(&tier->policy);
    entry *victim = item ? CONTAINER_OF(item, entry, rank) : NULL;
    if (victim)
        count_out(tier, victim);
    pthread_mutex_unlock(&tier->lock);

    entry_release(victim);
    return victim != NULL;
}

ram_tier *ram_tier_create(memory_budget *budget) {
    ram_tier *tier = NEW(ram_tier);
    tier->budget = budget;
    pthread_mutex_init(&tier->lock, NULL);
    s3fifo_init(&tier->policy, MIN(budget->limit_bytes / TYPICAL_ENTRY_BYTES, 16 * MIB));
    budget->evict = evict_one;
    budget->context = tier;
    return tier;
}

void ram_tier_destroy(ram_tier *tier) {
    while (evict_one(tier))
        continue;
    ASSERT(tier->budget->used_bytes == 0 && tier->budget->unkept_bytes == 0);
    s3fifo_free(&tier->policy);
    pthread_mutex_destroy(&tier->lock);
    free(tier);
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
