#include "proxy/store/open_directory.h"

#include "base/core/memory.h"

void open_directory_init(open_directory *directory) {
    /* The locks are held for tens of nanoseconds: spinning briefly beats sleeping. */
    pthread_mutexattr_t spinning;
    pthread_mutexattr_init(&spinning);
    pthread_mutexattr_settype(&spinning, PTHREAD_MUTEX_ADAPTIVE_NP);
    for (size_t i = 0; i < COUNT_OF(directory->slices); i++) {
        directory->slices[i].items = (hash_map){0};
        pthread_mutex_init(&directory->slices[i].lock, &spinning);
    }
    pthread_mutexattr_destroy(&spinning);
}

void open_directory_free(open_directory *directory) {
    for (size_t i = 0; i < COUNT_OF(directory->slices); i++) {
        hash_map_free(&directory->slices[i].items);
        pthread_mutex_destroy(&directory->slices[i].lock);
    }
}

open_slice *open_directory_lock(open_directory *directory, const store_key *key) {
    open_slice *slice = &directory->slices[key->bytes[15] % COUNT_OF(directory->slices)];
    open_slice_lock(slice);
    return slice;
}

void open_slice_lock(open_slice *slice) {
    pthread_mutex_lock(&slice->lock);
}

void open_slice_unlock(open_slice *slice) {
    pthread_mutex_unlock(&slice->lock);
}

static open_item *listed_item(const open_slice *slice, const store_key *key) {
    hash_entry *link = hash_map_find(&slice->items, key_span(key));
    return link ? CONTAINER_OF(link, open_item, link) : NULL;
}

static void unlist(open_slice *slice, open_item *item) {
    hash_map_remove(&slice->items, &item->link);
    atomic_store(&item->listed, false);
}

/* Fails if the count is zero: the last holder is then about to unlist the item and free it. */
static bool hold_unless_dying(open_item *item) {
    unsigned holders = atomic_load_explicit(&item->references, memory_order_relaxed);
    while (holders > 0)
        if (atomic_compare_exchange_weak(&item->references, &holders, holders + 1))
            return true;
    return false;
}

open_item *open_slice_find(open_slice *slice, const store_key *key) {
    open_item *item = listed_item(slice, key);
    return item && hold_unless_dying(item) ? item : NULL;
}

open_item **open_slice_find_all(open_slice *slice, size_t *count) {
    open_slice_lock(slice);
    open_item **items = memory_zeroed(slice->items.count + 1, sizeof *items);
    *count = 0;
    HASH_MAP_EACH (link, &slice->items) {
        open_item *item = CONTAINER_OF(link, open_item, link);
        if (hold_unless_dying(item))
            items[(*count)++] = item;
    }
    open_slice_unlock(slice);
    return items;
}

void open_slice_put(open_slice *slice, open_item *item) {
    open_item *other = listed_item(slice, &item->key);
    if (other)
        unlist(slice, other);
    hash_map_insert(&slice->items, &item->link, key_span(&item->key));
    atomic_store(&item->listed, true);
}

bool open_item_release(open_directory *directory, open_item *item) {
    if (atomic_fetch_sub_explicit(&item->references, 1, memory_order_acq_rel) != 1)
        return false;
    if (atomic_load(&item->listed)) {
        open_slice *slice = open_directory_lock(directory, &item->key);
        if (atomic_load(&item->listed))
            unlist(slice, item);
        open_slice_unlock(slice);
    }
    return true;
}
