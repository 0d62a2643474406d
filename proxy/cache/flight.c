#include "proxy/cache/flight.h"

#include "base/core/memory.h"

#include <pthread.h>
#include <xxhash.h>

#define SLICE_COUNT 64

/* Its lock also guards `is_listed` and `followers` in each of its flights. */
typedef struct flight_slice {
    pthread_mutex_t lock;
    hash_map flights;
} flight_slice;

struct flight_table {
    flight_slice slices[SLICE_COUNT];
};

flight_table *flight_table_create(void) {
    flight_table *table = NEW(flight_table);
    for (size_t i = 0; i < SLICE_COUNT; i++)
        pthread_mutex_init(&table->slices[i].lock, NULL);
    return table;
}

void flight_table_destroy(flight_table *table) {
    for (size_t i = 0; i < SLICE_COUNT; i++) {
        ASSERT(table->slices[i].flights.count == 0);
        hash_map_free(&table->slices[i].flights);
        pthread_mutex_destroy(&table->slices[i].lock);
    }
    free(table);
}

static flight *flight_create(flight_slice *slice, span key, const fetch_basis *basis) {
    flight *shared = memory_alloc(sizeof *shared + key.size);
    *shared = (flight){.basis = *basis, .slice = slice, .is_listed = true, .references = 1};
    list_init(&shared->followers);
    memcpy(shared->key, key.data, key.size);
    hash_map_insert(&slice->flights, &shared->entry, span_make(shared->key, key.size));
    return shared;
}

flight *flight_board(flight_table *table, span key, const fetch_basis *basis, bool *is_new) {
    flight_slice *slice = &table->slices[XXH3_64bits(key.data, key.size) % SLICE_COUNT];
    flight *shared = NULL;
    pthread_mutex_lock(&slice->lock);
    hash_entry *found = hash_map_find(&slice->flights, key);
    if (found) {
        shared = CONTAINER_OF(found, flight, entry);
        shared->references++;
    } else if (basis) {
        shared = flight_create(slice, key, basis);
    }
    pthread_mutex_unlock(&slice->lock);
    *is_new = shared && !found;
    return shared;
}

void flight_release(flight *shared) {
    if (!shared || --shared->references > 0)
        return;
    if (shared->response.object)
        store_object_release(shared->response.object);
    free((void *)shared->response.metadata.data);
    free(shared);
}

static void unlist(flight *shared) {
    if (shared->is_listed)
        hash_map_remove(&shared->slice->flights, &shared->entry);
    shared->is_listed = false;
}

void flight_withdraw(flight *shared) {
    pthread_mutex_lock(&shared->slice->lock);
    unlist(shared);
    pthread_mutex_unlock(&shared->slice->lock);
}

void flight_follow(flight *shared, flight_follower *follower) {
    pthread_mutex_lock(&shared->slice->lock);
    if (shared->state == FLIGHT_WAITING)
        list_push_back(&shared->followers, &follower->link);
    pthread_mutex_unlock(&shared->slice->lock);
}

void flight_leave(flight *shared, flight_follower *follower) {
    pthread_mutex_lock(&shared->slice->lock);
    list_remove(&follower->link);
    pthread_mutex_unlock(&shared->slice->lock);
}

bool flight_has_followers(flight *shared) {
    pthread_mutex_lock(&shared->slice->lock);
    bool has_followers = !list_is_empty(&shared->followers);
    pthread_mutex_unlock(&shared->slice->lock);
    return has_followers;
}

static void end_wait(flight *shared, flight_state state, unsigned origin_status) {
    shared->origin_status = origin_status;
    shared->state = state;
    for (list *link; (link = list_pop_front(&shared->followers));)
        task_post(CONTAINER_OF(link, flight_follower, link)->wake);
}

void flight_share(flight *shared, unsigned origin_status, const store_alternate *response) {
    shared->response = *response;
    shared->response.metadata.data = memory_copy(response->metadata.data, response->metadata.size);
    store_object_hold(response->object);
    pthread_mutex_lock(&shared->slice->lock);
    end_wait(shared, FLIGHT_SHARED, origin_status);
    pthread_mutex_unlock(&shared->slice->lock);
}

void flight_end(flight *shared, flight_state state, unsigned origin_status) {
    if (!shared)
        return;
    pthread_mutex_lock(&shared->slice->lock);
    unlist(shared);
    if (shared->state == FLIGHT_WAITING)
        end_wait(shared, state, origin_status);
    pthread_mutex_unlock(&shared->slice->lock);
    flight_release(shared);
}
