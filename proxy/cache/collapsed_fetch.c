#include "proxy/cache/collapsed_fetch.h"

#include "base/core/memory.h"

#include <pthread.h>
#include <xxhash.h>

#define SHARD_COUNT 64

/* Its lock also guards `is_listed` and `followers` in each of its fetches. */
typedef struct collapsed_fetch_shard {
    pthread_mutex_t lock;
    hash_map fetches;
} collapsed_fetch_shard;

struct collapsed_fetch_table {
    collapsed_fetch_shard shards[SHARD_COUNT];
};

collapsed_fetch_table *collapsed_fetch_table_create(void) {
    collapsed_fetch_table *table = NEW(collapsed_fetch_table);
    for (size_t i = 0; i < SHARD_COUNT; i++)
        pthread_mutex_init(&table->shards[i].lock, NULL);
    return table;
}

void collapsed_fetch_table_destroy(collapsed_fetch_table *table) {
    for (size_t i = 0; i < SHARD_COUNT; i++) {
        ASSERT(table->shards[i].fetches.count == 0);
        hash_map_free(&table->shards[i].fetches);
        pthread_mutex_destroy(&table->shards[i].lock);
    }
    free(table);
}

static collapsed_fetch *collapsed_fetch_create(collapsed_fetch_shard *shard, span key,
                                               const fetch_basis *basis) {
    collapsed_fetch *collapsed = memory_alloc(sizeof *collapsed + key.size);
    *collapsed =
        (collapsed_fetch){.basis = *basis, .shard = shard, .is_listed = true, .references = 1};
    list_init(&collapsed->followers);
    memcpy(collapsed->key, key.data, key.size);
    hash_map_insert(&shard->fetches, &collapsed->entry, span_make(collapsed->key, key.size));
    return collapsed;
}

collapsed_fetch *collapsed_fetch_join(collapsed_fetch_table *table, span key,
                                      const fetch_basis *basis, bool *is_new) {
    collapsed_fetch_shard *shard = &table->shards[XXH3_64bits(key.data, key.size) % SHARD_COUNT];
    collapsed_fetch *collapsed = NULL;
    pthread_mutex_lock(&shard->lock);
    hash_entry *found = hash_map_find(&shard->fetches, key);
    if (found) {
        collapsed = CONTAINER_OF(found, collapsed_fetch, entry);
        collapsed->references++;
    } else if (basis) {
        collapsed = collapsed_fetch_create(shard, key, basis);
    }
    pthread_mutex_unlock(&shard->lock);
    *is_new = collapsed && !found;
    return collapsed;
}

void collapsed_fetch_release(collapsed_fetch *collapsed) {
    if (!collapsed || --collapsed->references > 0)
        return;
    if (collapsed->response.object)
        store_object_release(collapsed->response.object);
    free((void *)collapsed->response.metadata.data);
    free(collapsed);
}

static void unlist(collapsed_fetch *collapsed) {
    if (collapsed->is_listed)
        hash_map_remove(&collapsed->shard->fetches, &collapsed->entry);
    collapsed->is_listed = false;
}

void collapsed_fetch_withdraw(collapsed_fetch *collapsed) {
    pthread_mutex_lock(&collapsed->shard->lock);
    unlist(collapsed);
    pthread_mutex_unlock(&collapsed->shard->lock);
}

static void tell_leader(const collapsed_fetch *collapsed) {
    loop_task *leader = collapsed->leader;
    if (leader)
        task_post(leader);
}

void collapsed_fetch_follow(collapsed_fetch *collapsed, collapsed_fetch_follower *follower) {
    pthread_mutex_lock(&collapsed->shard->lock);
    if (collapsed->state == COLLAPSED_WAITING)
        list_push_back(&collapsed->followers, &follower->link);
    tell_leader(collapsed);
    pthread_mutex_unlock(&collapsed->shard->lock);
}

void collapsed_fetch_leave(collapsed_fetch *collapsed, collapsed_fetch_follower *follower) {
    pthread_mutex_lock(&collapsed->shard->lock);
    list_remove(&follower->link);
    tell_leader(collapsed);
    pthread_mutex_unlock(&collapsed->shard->lock);
}

static void end_wait(collapsed_fetch *collapsed, collapsed_fetch_state state,
                     unsigned origin_status) {
    collapsed->origin_status = origin_status;
    collapsed->state = state;
    for (list *link; (link = list_pop_front(&collapsed->followers));)
        task_post(CONTAINER_OF(link, collapsed_fetch_follower, link)->wake);
}

void collapsed_fetch_share(collapsed_fetch *collapsed, unsigned origin_status,
                           const store_alternate *response) {
    collapsed->response = *response;
    collapsed->response.metadata.data =
        memory_copy(response->metadata.data, response->metadata.size);
    store_object_hold(response->object);
    pthread_mutex_lock(&collapsed->shard->lock);
    end_wait(collapsed, COLLAPSED_SHARED, origin_status);
    pthread_mutex_unlock(&collapsed->shard->lock);
}

void collapsed_fetch_end(collapsed_fetch *collapsed, collapsed_fetch_state state,
                         unsigned origin_status) {
    if (!collapsed)
        return;
    pthread_mutex_lock(&collapsed->shard->lock);
    unlist(collapsed);
    collapsed->leader = NULL;
    if (collapsed->state == COLLAPSED_WAITING)
        end_wait(collapsed, state, origin_status);
    pthread_mutex_unlock(&collapsed->shard->lock);
    collapsed_fetch_release(collapsed);
}
