#include "proxy/prefetch/stage.h"

#include "base/core/memory.h"

struct prefetch_stage {
    pthread_mutex_t lock; /* taken before a handover's, never after */
    hash_map offers;
    atomic_size_t offer_count;
    budget held;
};

prefetch_stage *prefetch_stage_create(void) {
    prefetch_stage *stage = NEW(prefetch_stage);
    pthread_mutex_init(&stage->lock, NULL);
    budget_init(&stage->held);
    return stage;
}

void prefetch_stage_destroy(prefetch_stage *stage) {
    ASSERT(stage_is_empty(stage));
    budget_free(&stage->held);
    hash_map_free(&stage->offers);
    pthread_mutex_destroy(&stage->lock);
    free(stage);
}

budget *stage_budget(prefetch_stage *stage) {
    return &stage->held;
}

bool stage_is_empty(const prefetch_stage *stage) {
    return stage->offer_count == 0;
}

static handover *find(const prefetch_stage *stage, span key) {
    hash_entry *found = hash_map_find(&stage->offers, key);
    return found ? CONTAINER_OF(found, stage_offer, entry)->carrier : NULL;
}

bool stage_list(prefetch_stage *stage, stage_offer *offer, span key) {
    pthread_mutex_lock(&stage->lock);
    offer->is_listed = !find(stage, key);
    if (offer->is_listed) {
        hash_map_insert(&stage->offers, &offer->entry, key);
        stage->offer_count++;
    }
    pthread_mutex_unlock(&stage->lock);
    return offer->is_listed;
}

void stage_withdraw(prefetch_stage *stage, stage_offer *offer) {
    if (!offer->is_listed)
        return;
    pthread_mutex_lock(&stage->lock);
    hash_map_remove(&stage->offers, &offer->entry);
    stage->offer_count--;
    offer->is_listed = false;
    pthread_mutex_unlock(&stage->lock);
}

handover *stage_join(prefetch_stage *stage, span key, loop_task *taker, request *req,
                     uint64_t now_ms) {
    pthread_mutex_lock(&stage->lock);
    handover *carrier = find(stage, key);
    if (carrier && !handover_join(carrier, taker, req, now_ms))
        carrier = NULL;
    pthread_mutex_unlock(&stage->lock);
    return carrier;
}

void stage_expire(prefetch_stage *stage, span key) {
    pthread_mutex_lock(&stage->lock);
    handover *carrier = find(stage, key);
    if (carrier)
        handover_expire(carrier);
    pthread_mutex_unlock(&stage->lock);
}
