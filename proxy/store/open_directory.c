#include "proxy/store/open_directory.h"

#include "base/core/memory.h"

#define FIRST_SLOT_COUNT 8

typedef struct open_slot {
    uint64_t hash;
    open_item *item; /* NULL if the slot is free */
} open_slot;

void open_directory_init(open_directory *directory) {
    /* The locks are held for tens of nanoseconds: spinning briefly beats sleeping. */
    pthread_mutexattr_t spinning;
    pthread_mutexattr_init(&spinning);
    pthread_mutexattr_settype(&spinning, PTHREAD_MUTEX_ADAPTIVE_NP);
    for (size_t i = 0; i < COUNT_OF(directory->slices); i++) {
        directory->slices[i] =
            (open_slice){.slots = memory_zeroed(FIRST_SLOT_COUNT, sizeof(open_slot)),
                         .slot_count = FIRST_SLOT_COUNT};
        pthread_mutex_init(&directory->slices[i].lock, &spinning);
    }
    pthread_mutexattr_destroy(&spinning);
}

void open_directory_free(open_directory *directory) {
    for (size_t i = 0; i < COUNT_OF(directory->slices); i++) {
        free(directory->slices[i].slots);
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

/* A key is a secret hash already, so a part of it will do. */
static uint64_t hash_of(const store_key *key) {
    return key_half(key, 0);
}

/* The slot of the item with this key, or else the free one where it would go. */
static open_slot *slot_for(const open_slice *slice, const store_key *key) {
    uint64_t hash = hash_of(key);
    for (uint64_t i = hash;; i++) {
        open_slot *slot = &slice->slots[i & (slice->slot_count - 1)];
        if (!slot->item || (slot->hash == hash && key_equal(&slot->item->key, key)))
            return slot;
    }
}

static void grow(open_slice *slice) {
    size_t count = 2 * slice->slot_count;
    open_slot *slots = memory_zeroed(count, sizeof *slots);
    for (size_t i = 0; i < slice->slot_count; i++) {
        if (!slice->slots[i].item)
            continue;
        uint64_t place = slice->slots[i].hash;
        while (slots[place & (count - 1)].item)
            place++;
        slots[place & (count - 1)] = slice->slots[i];
    }
    free(slice->slots);
    slice->slots = slots;
    slice->slot_count = count;
}

/* A search stops at a free slot, so each later item whose search passes the gap moves into it. */
static void unlist(open_slice *slice, open_item *item) {
    size_t mask = slice->slot_count - 1;
    size_t gap = (size_t)(slot_for(slice, &item->key) - slice->slots);
    for (size_t i = (gap + 1) & mask; slice->slots[i].item; i = (i + 1) & mask) {
        if (((i - slice->slots[i].hash) & mask) >= ((i - gap) & mask)) {
            slice->slots[gap] = slice->slots[i];
            gap = i;
        }
    }
    slice->slots[gap].item = NULL;
    slice->item_count--;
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
    open_item *item = slot_for(slice, key)->item;
    return item && hold_unless_dying(item) ? item : NULL;
}

open_item **open_slice_find_all(open_slice *slice, size_t *count) {
    open_slice_lock(slice);
    open_item **items = memory_zeroed(slice->item_count + 1, sizeof *items);
    *count = 0;
    for (size_t i = 0; i < slice->slot_count; i++) {
        open_item *item = slice->slots[i].item;
        if (item && hold_unless_dying(item))
            items[(*count)++] = item;
    }
    open_slice_unlock(slice);
    return items;
}

void open_slice_put(open_slice *slice, open_item *item) {
    if (slice->item_count >= slice->slot_count / 4 * 3)
        grow(slice);
    open_slot *slot = slot_for(slice, &item->key);
    if (slot->item)
        atomic_store(&slot->item->listed, false);
    else
        slice->item_count++;
    *slot = (open_slot){hash_of(&item->key), item};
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
