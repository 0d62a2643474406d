/* The RAM tier: holds popular entries, and through them their bodies, within the memory budget.
 * Memory is charged while it is allocated, whoever holds it, so fills in progress and slow readers
 * count against the budget and a shared body counts once. Any thread, holding no other lock. */
#pragma once

#include "proxy/store/s3fifo.h"
#include "proxy/store/store.h"

#include <pthread.h>

typedef struct entry entry;

typedef struct ram_tier {
    uint64_t budget_bytes;
    _Atomic uint64_t used_bytes;

    /* The part in bodies that the tier does not hold: those being written, and those that were
     * given up or evicted while a reader needs them. */
    _Atomic uint64_t unkept_bytes;

    pthread_mutex_t lock;
    s3fifo policy;
    store_totals totals;
} ram_tier;

void ram_tier_init(ram_tier *tier, uint64_t budget_bytes);

/* Lets every entry go. Nothing else may be charged by then. */
void ram_tier_free(ram_tier *tier);

/* These two take no lock. */
static inline void ram_tier_charge(ram_tier *tier, uint64_t bytes) {
    atomic_fetch_add_explicit(&tier->used_bytes, bytes, memory_order_relaxed);
}

static inline void ram_tier_refund(ram_tier *tier, uint64_t bytes) {
    atomic_fetch_sub_explicit(&tier->used_bytes, bytes, memory_order_relaxed);
}

/* Evicts until `bytes` more would fit. False if that is not enough. */
bool ram_tier_make_room(ram_tier *tier, uint64_t bytes);

/* The same for a block of a body that is being written. Eviction cannot free `unkept_bytes`, so
 * they have a budget: a writer evicts until they are half of the memory, and beyond that takes only
 * what is free, up to three quarters. A small body may evict up to seven eighths, so that large
 * ones cannot keep it out. */
bool ram_tier_make_room_to_write(ram_tier *tier, uint64_t bytes, bool is_small);

/* Takes in `added`, unless it is empty or already outdated, and lets `old` go. `added` inherits its
 * popularity. `old` may be NULL. */
void ram_tier_admit(ram_tier *tier, entry *added, entry *old);

/* Lets an entry go, if it is there. */
void ram_tier_drop(ram_tier *tier, entry *gone);

store_totals ram_tier_totals(ram_tier *tier);
