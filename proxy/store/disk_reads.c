#include "base/telemetry/metrics.h"
#include "proxy/store/disk_lane.h"
#include "proxy/store/names.h"
#include "proxy/store/pool_ops.h"

METRIC_COUNTER(bypassed, METRICS_PROXY, "tlsfarm_store_disk_bypassed_total",
               "Look-ups taken as misses because a disk hung or was far behind.");

bool disk_tier_may_hold(const disk_tier *disk, const store_key *key) {
    return pool_set_may_hold(&disk->set, key);
}

static bool may_find(const disk_lane *lane, const store_key *key) {
    /* In this order: the tags that a clear has yet to remove must not be seen. */
    return lane->clears_queued == 0 && disk_lane_may_hold(lane, key);
}

/* The name's home, or else a disk that was its home before the list of disks changed. */
static disk_lane *lane_with_name(disk_tier *disk, const store_key *key) {
    disk_lane *home = disk_lane_home(disk, key);
    if (!home || may_find(home, key))
        return home;
    EACH_LANE(lane, disk) {
        if (lane != home && may_find(lane, key))
            return lane;
    }
    return NULL;
}

bool disk_tier_may_find(disk_tier *disk, const store_key *key) {
    disk_lane *lane = lane_with_name(disk, key);
    bool usable = lane && read_queue_is_usable(&lane->reads);
    if (lane && !usable)
        metric_add(&bypassed, 1);
    return usable;
}

typedef struct vector_read {
    read_job job;
    entry *placeholder;
} vector_read;

entry *disk_tier_load_now(entry *placeholder) {
    store *owner = placeholder->owner;
    const store_key *key = &placeholder->item.key;

    entry *loaded = NULL;
    loaded_vector read;
    disk_lane *lane = lane_with_name(owner->disk, key);
    if (lane && pool_load_vector(lane->space, key, placeholder->vector.name, &read)) {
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
    disk_lane *lane = lane_with_name(disk, key);
    vector_read *read = memory_alloc(sizeof *read);
    *read = (vector_read){{.run = run_vector_read}, entry_hold(placeholder)};
    read_queue_submit(&(lane ? lane : disk_lane_home(disk, key))->reads, &read->job);
}

/* Counters matter only to collection, so one credit for each arena written is enough. A hit on a
 * popular entry therefore costs two loads. */
void disk_tier_credit(disk_tier *disk, entry *hit) {
    uint32_t now = atomic_load_explicit(&disk->set.clock, memory_order_relaxed) + 1;
    if (atomic_load_explicit(&hit->credited_at, memory_order_relaxed) == now)
        return;
    atomic_store_explicit(&hit->credited_at, now, memory_order_relaxed);

    pool_set_credit(&disk->set, &hit->item.key);
    for (size_t i = 0; i < hit->vector.count; i++) {
        const store_object *object = hit->alternates[i].object;
        for (size_t k = 0; k < object->count; k++)
            pool_set_credit(&disk->set, &object->keys[k]);
    }
}

static void run_fragment_read(read_job *job) {
    fragment_read *read = CONTAINER_OF(job, fragment_read, job);
    store_object *object = read->object;
    block *result = pool_set_read_fragment(&object->owner->disk->set, &read->key, read->size);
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
    disk_lane *chosen = disk_lane_home(disk, &object->home);
    EACH_LANE(lane, disk) {
        if (disk_lane_may_hold(lane, &object->keys[index]))
            chosen = lane;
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
