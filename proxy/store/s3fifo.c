#include "proxy/store/s3fifo.h"

#include "base/core/memory.h"

#define SMALL_SHARE 10 /* the small queue gets 1/N of the weight */

/* The ghost queue is a table without chains: a collision forgets a key early. */
typedef struct s3fifo_ghost {
    uint32_t fingerprint, dropped_at;
} s3fifo_ghost;

void s3fifo_init(s3fifo *policy, size_t expected_items) {
    *policy = (s3fifo){.ghost_count = MAX(expected_items, 64)};
    policy->ghosts = memory_zeroed(policy->ghost_count, sizeof *policy->ghosts);
    list_init(&policy->small);
    list_init(&policy->main);
}

void s3fifo_free(s3fifo *policy) {
    free(policy->ghosts);
}

static s3fifo_ghost *ghost_of(const s3fifo *policy, const s3fifo_item *item) {
    return &policy->ghosts[item->hash % policy->ghost_count];
}

static uint32_t fingerprint_of(const s3fifo_item *item) {
    return (uint32_t)(item->hash >> 32) | 1;
}

static uint64_t *queue_weight(s3fifo *policy, const s3fifo_item *item) {
    return item->in_main ? &policy->main_weight : &policy->small_weight;
}

/* Links `item` in front of `place`. */
static void insert_item(s3fifo *policy, list *place, s3fifo_item *item, bool in_main) {
    item->in_main = in_main;
    list_push_back(place, &item->link);
    *queue_weight(policy, item) += item->weight;
    policy->count++;
}

void s3fifo_insert(s3fifo *policy, s3fifo_item *item) {
    const s3fifo_ghost *ghost = ghost_of(policy, item);
    bool came_back = ghost->fingerprint == fingerprint_of(item) &&
                     (uint32_t)(policy->dropped - ghost->dropped_at) <= policy->count;
    insert_item(policy, came_back ? &policy->main : &policy->small, item, came_back);
}

void s3fifo_remove(s3fifo *policy, s3fifo_item *item) {
    list_remove(&item->link);
    *queue_weight(policy, item) -= item->weight;
    policy->count--;
}

void s3fifo_replace(s3fifo *policy, s3fifo_item *old, s3fifo_item *item) {
    atomic_store_explicit(&item->hits, atomic_load(&old->hits), memory_order_relaxed);
    insert_item(policy, &old->link, item, old->in_main);
    s3fifo_remove(policy, old);
}

static s3fifo_item *next_candidate(const s3fifo *policy) {
    bool small_is_over =
        policy->small_weight * SMALL_SHARE > policy->small_weight + policy->main_weight;
    const list *queue =
        small_is_over || list_is_empty(&policy->main) ? &policy->small : &policy->main;
    return CONTAINER_OF(queue->next, s3fifo_item, link);
}

s3fifo_item *s3fifo_evict(s3fifo *policy) {
    /* Other threads keep adding hits, so the number of second chances needs a bound. */
    for (size_t chances = policy->count * (S3FIFO_HITS_MOST + 1); policy->count > 0; chances--) {
        s3fifo_item *item = next_candidate(policy);
        s3fifo_remove(policy, item);

        uint8_t hits = atomic_load_explicit(&item->hits, memory_order_relaxed);
        if (hits == 0 || chances == 0) {
            if (!item->in_main)
                *ghost_of(policy, item) = (s3fifo_ghost){fingerprint_of(item), ++policy->dropped};
            return item;
        }
        atomic_store_explicit(&item->hits, (uint8_t)(item->in_main ? hits - 1 : 0),
                              memory_order_relaxed);
        insert_item(policy, &policy->main, item, true);
    }
    return NULL;
}
