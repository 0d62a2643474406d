/* The open directory: finds, by key, the items that somebody holds. It keeps nothing alive itself;
 * an item leaves when its last holder lets go. Any thread, under locks sliced by key. */
#pragma once

#include "proxy/store/key.h"
#include "proxy/store/limits.h"

#include <pthread.h>
#include <stdatomic.h>

typedef struct open_item {
    store_key key;
    atomic_uint references;
    atomic_bool listed; /* changes under the slice's lock */
} open_item;

/* A hash table with linear probing. Unlike hash_map, it looks at no item but the one that it finds:
 * in a large cache, nearly every item is far from the processor's caches. */
typedef struct open_slice {
    pthread_mutex_t lock;
    struct open_slot *slots;
    size_t slot_count; /* a power of two */
    size_t item_count;
    char apart[64]; /* keeps neighbours' locks off this cache line */
} open_slice;

typedef struct open_directory {
    open_slice slices[STORE_PARTS];
} open_directory;

void open_directory_init(open_directory *directory);
void open_directory_free(open_directory *directory);

/* Locks the slice that `key` falls in. */
open_slice *open_directory_lock(open_directory *directory, const store_key *key);
void open_slice_lock(open_slice *slice);
void open_slice_unlock(open_slice *slice);

/* Under the lock: the item with this key, now held by the caller too, or NULL. */
open_item *open_slice_find(open_slice *slice, const store_key *key);

/* Takes the lock: all of the slice's items, now held by the caller too, in an array to be freed. */
open_item **open_slice_find_all(open_slice *slice, size_t *count);

/* Under the lock: lists `item`, in place of any other with its key. */
void open_slice_put(open_slice *slice, open_item *item);

static inline void open_item_hold(open_item *item) {
    atomic_fetch_add_explicit(&item->references, 1, memory_order_relaxed);
}

/* Not under the lock. True if the caller was the last holder, and must free the item. */
MUST_USE bool open_item_release(open_directory *directory, open_item *item);
