#include "proxy/store/disk_lane.h"
#include "proxy/store/pool_ops.h"

/* Removals and new metadata cannot wait. Beyond this, a disk that hangs loses all that it holds. */
#define OVERRUN_BYTES (128 * MIB)

disk_pace disk_tier_pace(disk_tier *disk, const store_key *name) {
    const disk_lane *home = disk_lane_home(disk, name);
    if (!home || home->space->failing || write_queue_hangs(&home->writes))
        return DISK_UNUSABLE;
    return home->writes.backlog_bytes > BACKLOG_BYTES ? DISK_BUSY : DISK_READY;
}

uint64_t disk_tier_largest_object(disk_tier *disk, const store_key *name) {
    return disk_tier_pace(disk, name) == DISK_UNUSABLE ? 0
                                                       : disk_lane_home(disk, name)->largest_object;
}

/* A job about some of an object's fragments. */
typedef struct object_job {
    write_job job;
    store_object *object;
    size_t index; /* the fragment to write, or the end of those to unpin */
    store_key key;
    span bytes; /* in `holder` */
    block *holder;
} object_job;

/* Under the object's lock. */
static void take_fragment(object_job *work, store_object *object, size_t index) {
    store_object_hold(object);
    work->object = object;
    work->index = index;
    work->key = object->keys[index];
    work->holder = block_hold(object->blocks[index]);
    work->bytes = span_make(work->holder->data, object_fragment_size(object, index));
    work->job.weight += work->bytes.size;
}

static void finish_fragment(object_job *work, bool stored) {
    object_fragment_stored(work->object, work->index, stored);
    block_release(work->holder);
    store_object_release(work->object);
}

static void run_fragment(write_job *job, write_queue *queue) {
    object_job *work = CONTAINER_OF(job, object_job, job);
    finish_fragment(work, pool_put_fragment(&queue->sweeper, &work->key, work->bytes));
    free(work);
}

void disk_tier_write_fragment(disk_tier *disk, store_object *object, size_t index) {
    object_job *work = NEW(object_job);
    work->job.run = run_fragment;
    take_fragment(work, object, index);
    write_queue_submit(&disk_lane_home(disk, &object->home)->writes, &work->job);
}

void disk_tier_pin(disk_tier *disk, const store_key *keys, size_t count, bool being_written) {
    pin_table_add(&disk->set.pins, keys, count, being_written);
}

static void run_unpin(write_job *job, write_queue *queue) {
    object_job *work = CONTAINER_OF(job, object_job, job);
    pool_set_unpin(queue->sweeper.set, work->object->keys, work->index);
    store_object_release(work->object);
    free(work);
}

/* Queued, so that it follows the vector that shares a new body's fragments. */
void disk_tier_unpin(disk_tier *disk, store_object *object, size_t count) {
    object_job *work = NEW(object_job);
    *work = (object_job){{.run = run_unpin, .weight = sizeof *work}, object, .index = count};
    store_object_hold(object);
    write_queue_submit(&disk_lane_home(disk, &object->home)->writes, &work->job);
}

typedef struct clear_job {
    write_job job;
    uint64_t generation;
} clear_job;

static void run_clear(write_job *job, write_queue *queue) {
    disk_lane *lane = CONTAINER_OF(queue, disk_lane, writes);
    lane->generation = MAX(lane->generation, CONTAINER_OF(job, clear_job, job)->generation);
    lane->overrun = false;
    pool_clear(&queue->sweeper);
    lane->clears_queued--;
    free(job);
}

static void queue_clear(disk_lane *lane, uint64_t generation) {
    clear_job *work = NEW(clear_job);
    *work = (clear_job){{.run = run_clear}, generation};
    lane->clears_queued++;
    write_queue_submit(&lane->writes, &work->job);
}

void disk_tier_clear(disk_tier *disk, _Atomic uint64_t *generation) {
    pthread_mutex_lock(&disk->broadcast_lock);
    EACH_LANE(lane, disk) {
        queue_clear(lane, *generation + 1);
    }
    ++*generation;
    pthread_mutex_unlock(&disk->broadcast_lock);
}

typedef struct vector_job {
    object_job tail; /* its object is NULL if there is none */
    entry *changed;
    bool is_home; /* elsewhere the name is only removed */
} vector_job;

static void run_vector(write_job *job, write_queue *queue) {
    vector_job *work = CONTAINER_OF(job, vector_job, tail.job);
    vector_record vector;
    entry_to_record(work->changed, &vector);
    if (!work->is_home)
        vector.count = 0;

    bool stored =
        work->changed->generation >= CONTAINER_OF(queue, disk_lane, writes)->generation &&
        pool_put_vector(&queue->sweeper, &work->changed->item.key, &vector, work->tail.bytes);
    if (work->tail.object)
        finish_fragment(&work->tail, stored);
    entry_release(work->changed);
    free(work);
}

static bool is_overrun(disk_lane *lane) {
    if (lane->writes.backlog_bytes > OVERRUN_BYTES && write_queue_hangs(&lane->writes) &&
        !atomic_exchange(&lane->overrun, true))
        queue_clear(lane, 0);
    return lane->overrun;
}

void disk_tier_write_vector(disk_tier *disk, entry *changed, store_object *written) {
    const disk_lane *home = disk_lane_home(disk, &changed->item.key);
    EACH_LANE(lane, disk) {
        if ((lane != home && !disk_lane_may_hold(lane, &changed->item.key)) || is_overrun(lane))
            continue;
        vector_job *work = NEW(vector_job);
        work->tail.job = (write_job){.run = run_vector, .weight = changed->allocated_bytes};
        work->changed = entry_hold(changed);
        work->is_home = lane == home;
        if (work->is_home && written) {
            pthread_mutex_lock(&written->lock);
            if (written->to_disk && written->count > 0)
                take_fragment(&work->tail, written, written->count - 1);
            pthread_mutex_unlock(&written->lock);
        }
        write_queue_submit(&lane->writes, &work->tail.job);
    }
}

span disk_tier_note(const disk_tier *disk) {
    return buffer_span(&disk->set.note);
}

/* One call of store_sync, answered when the last of its parts is. */
typedef struct sync_request {
    atomic_size_t parts_left;
    atomic_bool durable;
    store_synced *done;
    void *context;
    uint64_t note_serial; /* 0 if it brings no note */
    span note;
    struct sync_part {
        write_job job;
        struct sync_request *request;
    } parts[];
} sync_request;

static void run_sync(write_job *job, write_queue *queue) {
    const sync_request *request = CONTAINER_OF(job, struct sync_part, job)->request;
    if (request->note_serial != 0)
        pool_put_note(queue->sweeper.space, request->note_serial, request->note);
}

static void finish_sync_part(sync_request *request, bool durable) {
    if (!durable)
        request->durable = false;
    if (--request->parts_left > 0)
        return;
    if (request->done)
        request->done(request->context, request->durable);
    free(request);
}

static void on_synced(write_job *job, bool durable) {
    finish_sync_part(CONTAINER_OF(job, struct sync_part, job)->request, durable);
}

void disk_tier_sync(disk_tier *disk, const span *note, store_synced *done, void *context) {
    size_t parts_size = disk->set.count * sizeof(struct sync_part);
    span text = note ? *note : SPAN("");
    sync_request *request = memory_alloc(sizeof *request + parts_size + text.size);
    *request = (sync_request){disk->set.count + 1, true, done, context, .note = text};
    if (text.size > 0)
        request->note.data = memcpy((char *)request->parts + parts_size, text.data, text.size);

    pthread_mutex_lock(&disk->broadcast_lock);
    request->note_serial = note ? ++disk->set.note_serial : 0;
    EACH_LANE(lane, disk) {
        struct sync_part *part = &request->parts[lane - disk->lanes];
        *part = (struct sync_part){{.weight = text.size, .run = run_sync, .synced = on_synced},
                                   request};
        write_queue_submit(&lane->writes, &part->job);
    }
    pthread_mutex_unlock(&disk->broadcast_lock);
    finish_sync_part(request, !disk->set.missed_a_disk);
}
