#include "proxy/store/object.h"

#include "proxy/store/disk_tier.h"

void object_charge(store_object *object, uint64_t bytes) {
    object->charged_bytes += bytes;
    memory_budget_charge(&object->owner->memory, bytes);
    if (object->is_unkept)
        object->owner->memory.unkept_bytes += bytes;
}

void object_refund(store_object *object, uint64_t bytes) {
    object->charged_bytes -= bytes;
    memory_budget_refund(&object->owner->memory, bytes);
    if (object->is_unkept)
        object->owner->memory.unkept_bytes -= bytes;
}

void object_mark_kept(store_object *object) {
    object->is_unkept = false;
    object->owner->memory.unkept_bytes -= object->charged_bytes;
}

static size_t frame_bytes(const store_object *object) {
    return sizeof *object + (object->capacity - 1) * (sizeof(store_key) + sizeof(block *));
}

store_object *object_create(store *owner, const store_key *home) {
    store_object *object = memory_alloc(sizeof *object);
    *object = (store_object){
        .item = {.references = 1},
        .owner = owner,
        .home = *home,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .keys = &object->only_key,
        .blocks = &object->only_block,
        .capacity = 1,
    };
    list_init(&object->readers);
    memory_budget_charge(&owner->memory, frame_bytes(object));
    return object;
}

static void free_arrays(store_object *object) {
    if (object->capacity > 1) {
        free(object->keys);
        free(object->blocks);
    }
}

void store_object_hold(store_object *object) {
    open_item_hold(&object->item);
}

void store_object_release(store_object *object) {
    if (!open_item_release(&object->owner->bodies, &object->item))
        return;
    for (size_t i = 0; i < object->count; i++)
        block_release(object->blocks[i]);
    if (object->ram_tier_counted)
        object->owner->memory.unkept_bytes -= object->size;
    object_refund(object, object->charged_bytes);
    memory_budget_refund(&object->owner->memory, frame_bytes(object));
    free_arrays(object);
    pthread_mutex_destroy(&object->lock);
    free(object);
}

void object_reserve_fragments(store_object *object, size_t count) {
    if (count <= object->capacity)
        return;
    count = MAX(count, 2 * object->capacity);
    store_key *keys = memory_zeroed(count, sizeof *keys);
    block **blocks = memory_zeroed(count, sizeof *blocks);
    memcpy(keys, object->keys, object->count * sizeof *keys);
    memcpy(blocks, object->blocks, object->count * sizeof *blocks);
    free_arrays(object);

    memory_budget_refund(&object->owner->memory, frame_bytes(object));
    object->keys = keys;
    object->blocks = blocks;
    object->capacity = count;
    memory_budget_charge(&object->owner->memory, frame_bytes(object));
}

/* If an object with the same key is listed, and `serves` accepts it, returns that one, held.
 * Otherwise lists this one. */
static store_object *find_or_list(store_object *object, bool (*serves)(const store_object *)) {
    if (object->count > 0)
        object->item.key = object->keys[object->count - 1];

    open_slice *slice = open_directory_lock(&object->owner->bodies, &object->item.key);
    open_item *item = open_slice_find(slice, &object->item.key);
    store_object *other = item ? CONTAINER_OF(item, store_object, item) : NULL;
    bool use_other = other && serves(other);
    if (!use_other)
        open_slice_put(slice, &object->item);
    open_slice_unlock(slice);

    if (other && !use_other)
        store_object_release(other);
    return use_other ? other : NULL;
}

static bool is_resident(const store_object *object) {
    return atomic_load_explicit(&object->resident, memory_order_acquire);
}

bool store_object_may_be_lost(const store_object *object) {
    return !is_resident(object);
}

bool store_object_digest(store_object *object, store_digest *digest) {
    bool needs_lock = !is_resident(object);
    if (needs_lock)
        pthread_mutex_lock(&object->lock);
    bool is_known =
        object->state == OBJECT_WHOLE && object->count > 0 && object->keyed == object->count;
    if (is_known)
        memcpy(digest->bytes, object->keys[object->count - 1].bytes, sizeof digest->bytes);
    if (needs_lock)
        pthread_mutex_unlock(&object->lock);
    return is_known;
}

static bool is_not_lost(const store_object *object) {
    return !atomic_load(&object->lost);
}

store_object *object_share(store_object *object) {
    store_object *equal = find_or_list(object, is_resident);
    if (equal)
        return equal;
    store_object_hold(object);
    return object;
}

store_object *object_from_keys(store *owner, const store_key *home, uint64_t size,
                               const store_key *keys) {
    size_t count = fragment_count(size);
    store_object *object = object_create(owner, home);
    object_reserve_fragments(object, count);
    memcpy(object->keys, keys, count * sizeof *keys);
    object->state = OBJECT_WHOLE;
    object->size = size;
    object->to_disk = true;
    object->to_memory = size <= owner->largest_beside_disk;
    object->count = object->keyed = object->stored = object->dropped = object->missing = count;
    atomic_init(&object->resident, count == 0);

    store_object *equal = find_or_list(object, is_not_lost);
    if (!equal)
        return object;
    store_object_release(object);
    return equal;
}

uint64_t object_weight(store_object *object) {
    if (is_resident(object))
        return object->size;
    pthread_mutex_lock(&object->lock);
    uint64_t weight = object->to_memory ? object->size : frame_bytes(object);
    pthread_mutex_unlock(&object->lock);
    return weight;
}

bool object_is_available(store_object *object) {
    if (is_resident(object))
        return true;
    pthread_mutex_lock(&object->lock);

    /* Pinned fragments were checked before they were pinned. */
    for (size_t i = object->pinned; i < object->stored && is_not_lost(object); i++)
        if (!object->blocks[i] && !disk_tier_may_hold(object->owner->disk, &object->keys[i]))
            atomic_store(&object->lost, true);
    pthread_mutex_unlock(&object->lock);
    return is_not_lost(object);
}

void object_offer_fragment(store_object *object, size_t index, block *fragment) {
    pthread_mutex_lock(&object->lock);
    bool wanted = object->to_memory && !object->blocks[index];
    pthread_mutex_unlock(&object->lock);
    size_t footprint = block_footprint(fragment->capacity);
    if (!wanted || !memory_budget_make_room(&object->owner->memory, footprint))
        return;

    pthread_mutex_lock(&object->lock);
    if (!object->blocks[index]) {
        object->blocks[index] = block_hold(fragment);
        object_charge(object, footprint);
        if (--object->missing == 0)
            atomic_store_explicit(&object->resident, true, memory_order_release);
    }
    pthread_mutex_unlock(&object->lock);
}

void object_fragment_stored(store_object *object, size_t index, bool stored) {
    pthread_mutex_lock(&object->lock);
    if (!stored) {
        object->to_disk = false;
        if (object->state == OBJECT_WHOLE && !object->to_memory)
            atomic_store(&object->lost, true);
    } else if (index == object->stored) {
        object->stored++;
    }
    object_drop_blocks(object);
    pthread_mutex_unlock(&object->lock);
}

void object_wake_readers(store_object *object) {
    LIST_EACH (link, &object->readers) {
        store_reader *reader = CONTAINER_OF(link, store_reader, link);
        if (reader->waiting) {
            reader->waiting = false;
            task_post(&reader->wake);
        }
    }
}

void object_leave_memory(store_object *object) {
    object->to_memory = false;
    object_drop_blocks(object);
}

/* How many leading blocks are no longer needed in memory. */
static size_t spare_blocks(const store_object *object) {
    if (object->to_memory)
        return 0;
    if (object->to_disk || object->state != OBJECT_WRITING || object->count == 0)
        return object->stored;

    size_t passed = object->count - 1; /* the writer is filling the last */
    LIST_EACH (link, &object->readers) {
        passed = MIN(passed, CONTAINER_OF(link, store_reader, link)->needed);
    }
    return MAX(passed, object->stored);
}

void object_drop_blocks(store_object *object) {
    for (size_t spare = spare_blocks(object); object->dropped < spare; object->dropped++) {
        /* The charged blocks are the first: those from before the body left memory. */
        block *spent = object->blocks[object->dropped];
        object_refund(object, MIN(object->charged_bytes, block_footprint(spent->capacity)));
        block_release(spent);
        object->blocks[object->dropped] = NULL;
    }
    if (object->stalled_writer) {
        task_post(object->stalled_writer);
        object->stalled_writer = NULL;
    }
}

void object_update_pins(store_object *object) {
    disk_tier *disk = object->owner->disk;
    if (!object->has_writer && list_is_empty(&object->readers)) {
        if (object->pinned > 0)
            disk_tier_unpin(disk, object, object->pinned);
        object->pinned = 0;
    } else if (object->to_disk && object->count > 1 && object->pinned < object->keyed) {
        /* A lone fragment is written with its vector and read at once: it needs no pin. */
        disk_tier_pin(disk, object->keys + object->pinned, object->keyed - object->pinned,
                      object->has_writer);
        object->pinned = object->keyed;
    }
}
