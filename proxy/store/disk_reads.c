#include "base/telemetry/metrics.h"
#include "proxy/store/disk_tier.h"
#include "proxy/store/names.h"
#include "proxy/store/volume_io.h"
#include "proxy/store/volume_ops.h"

METRIC_COUNTER(bypassed, METRICS_PROXY, "tlsfarm_store_disk_bypassed_total",
               "Look-ups taken as misses because a disk hung or was far behind.");

bool disk_tier_may_hold(const disk_tier *disk, const store_key *key) {
    return volume_set_may_hold(&disk->set, key);
}

static bool may_find(const volume_io *io, const store_key *key) {
    /* Check for a queued clear first: until it has run, the tag table still lists what was
     * cleared. */
    return io->clears_queued == 0 && volume_io_may_hold(io, key);
}

/* The name's home, or else a disk that was its home before the list of disks changed. */
static volume_io *io_with_name(disk_tier *disk, const store_key *key) {
    volume_io *home = volume_io_home(disk, key);
    if (!home || may_find(home, key))
        return home;
    EACH_VOLUME_IO(io, disk) {
        if (io != home && may_find(io, key))
            return io;
    }
    return NULL;
}

bool disk_tier_may_find(disk_tier *disk, const store_key *key) {
    volume_io *io = io_with_name(disk, key);
    bool usable = io && read_queue_is_usable(&io->reads);
    if (io && !usable)
        metric_add(&bypassed, 1);
    return usable;
}

typedef struct vector_read {
    read_job job;
    entry *placeholder;
} vector_read;

static bool load_vector(disk_tier *disk, const entry *placeholder, loaded_vector *read) {
    const store_key *key = &placeholder->item.key;
    span name = placeholder->vector.name;
    volume_io *first = io_with_name(disk, key);
    if (!first)
        return false;
    if (volume_load_vector(first->vol, key, name, read))
        return true;
    /* The tag that matched may have been another key's. */
    EACH_VOLUME_IO(io, disk) {
        if (io != first && may_find(io, key) && !read_queue_hangs(&io->reads) &&
            volume_load_vector(io->vol, key, name, read))
            return true;
    }
    return false;
}

entry *disk_tier_load_now(entry *placeholder) {
    store *owner = placeholder->owner;
    const store_key *key = &placeholder->item.key;

    entry *loaded = NULL;
    loaded_vector read;
    if (load_vector(owner->disk, placeholder, &read)) {
        loaded =
            entry_from_record(owner, key, &read.vector, read.has_first_body ? read.holder : NULL);
        block_release(read.holder);
    }
    names_loaded(placeholder, loaded);
    return loaded;
}

static void run_vector_read(read_job *job) {
    entry *placeholder = CONTAINER_OF(job, vector_read, job)->placeholder;
    free(job);
    entry_release(disk_tier_load_now(placeholder));
    entry_release(placeholder);
}

void disk_tier_load(disk_tier *disk, entry *placeholder) {
    const store_key *key = &placeholder->item.key;
    volume_io *io = io_with_name(disk, key);
    vector_read *read = memory_alloc(sizeof *read);
    *read = (vector_read){{.run = run_vector_read}, entry_hold(placeholder)};
    read_queue_submit(&(io ? io : volume_io_home(disk, key))->reads, &read->job);
}

/* Only collection reads the use counters, so an entry is credited at most once for each segment
 * that is written. Most hits on a popular entry therefore cost just two loads. */
void disk_tier_credit(disk_tier *disk, entry *hit) {
    uint32_t now = atomic_load_explicit(&disk->set.clock, memory_order_relaxed) + 1;
    if (atomic_load_explicit(&hit->credited_at, memory_order_relaxed) == now)
        return;
    atomic_store_explicit(&hit->credited_at, now, memory_order_relaxed);

    volume_set_credit(&disk->set, &hit->item.key);
    for (size_t i = 0; i < hit->vector.count; i++) {
        const store_object *object = hit->alternates[i].object;
        for (size_t k = 0; k < object->count; k++)
            volume_set_credit(&disk->set, &object->keys[k]);
    }
}

static void run_fragment_read(read_job *job) {
    fragment_read *read = CONTAINER_OF(job, fragment_read, job);
    store_object *object = read->object;
    block *result = volume_set_read_fragment(&object->owner->disk->set, &read->key, read->size);
    if (result)
        object_offer_fragment(object, read->index, result);

    pthread_mutex_lock(&object->lock);
    if (read->waiter) {
        if (!result)
            atomic_store(&object->lost, true);
        read->result = result;
        read->done = true;
        task_post(read->waiter);
    } else {
        block_release(result);
        free(read);
    }
    pthread_mutex_unlock(&object->lock);
    store_object_release(object);
}

fragment_read *disk_tier_read(disk_tier *disk, store_object *object, size_t index,
                              loop_task *waiter) {
    volume_io *chosen = volume_io_home(disk, &object->home);
    EACH_VOLUME_IO(io, disk) {
        if (volume_io_may_hold(io, &object->keys[index]))
            chosen = io;
    }
    if (read_queue_hangs(&chosen->reads))
        return NULL;

    store_object_hold(object);
    fragment_read *read = memory_alloc(sizeof *read);
    *read = (fragment_read){
        .job = {.run = run_fragment_read},
        .object = object,
        .key = object->keys[index],
        .index = index,
        .size = object_fragment_size(object, index),
        .waiter = waiter,
    };
    read_queue_submit(&chosen->reads, &read->job);
    return read;
}
