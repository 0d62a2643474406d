#include "proxy/prefetch/staging_area.h"

#include "base/core/memory.h"

struct staging_area {
    pthread_mutex_t lock; /* taken before a staged reply's, never after */
    hash_map offers;
    atomic_size_t offer_count;
    budget held;
};

staging_area *staging_area_create(void) {
    staging_area *staging = NEW(staging_area);
    pthread_mutex_init(&staging->lock, NULL);
    budget_init(&staging->held);
    return staging;
}

void staging_area_destroy(staging_area *staging) {
    ASSERT(staging_is_empty(staging));
    budget_free(&staging->held);
    hash_map_free(&staging->offers);
    pthread_mutex_destroy(&staging->lock);
    free(staging);
}

budget *staging_budget(staging_area *staging) {
    return &staging->held;
}

bool staging_is_empty(const staging_area *staging) {
    return staging->offer_count == 0;
}

static staged_reply *find(const staging_area *staging, span key) {
    hash_entry *found = hash_map_find(&staging->offers, key);
    return found ? CONTAINER_OF(found, staging_offer, entry)->staged : NULL;
}

bool staging_add(staging_area *staging, staging_offer *offer, span key) {
    pthread_mutex_lock(&staging->lock);
    offer->is_listed = !find(staging, key);
    if (offer->is_listed) {
        hash_map_insert(&staging->offers, &offer->entry, key);
        staging->offer_count++;
    }
    pthread_mutex_unlock(&staging->lock);
    return offer->is_listed;
}

void staging_remove(staging_area *staging, staging_offer *offer) {
    if (!offer->is_listed)
        return;
    pthread_mutex_lock(&staging->lock);
    hash_map_remove(&staging->offers, &offer->entry);
    staging->offer_count--;
    offer->is_listed = false;
    pthread_mutex_unlock(&staging->lock);
}

staged_reply *staging_join(staging_area *staging, span key, loop_task *consumer, request *req,
                           uint64_t now_ms) {
    pthread_mutex_lock(&staging->lock);
    staged_reply *staged = find(staging, key);
    if (staged && !staged_reply_join(staged, consumer, req, now_ms))
        staged = NULL;
    pthread_mutex_unlock(&staging->lock);
    return staged;
}

void staging_expire(staging_area *staging, span key) {
    pthread_mutex_lock(&staging->lock);
    staged_reply *staged = find(staging, key);
    if (staged)
        staged_reply_expire(staged);
    pthread_mutex_unlock(&staging->lock);
}
