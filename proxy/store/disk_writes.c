#include "proxy/store/disk_tier.h"
#include "proxy/store/entry.h"
#include "proxy/store/volume_io.h"
#include "proxy/store/volume_ops.h"

/* Removals and metadata updates are queued even when the disk is behind. If a hung disk's queue
 * grows past this size, changes are dropped and the whole disk is cleared instead. */
#define OVERRUN_BYTES (128 * MIB)

disk_pace disk_tier_pace(disk_tier *disk, const store_key *name) {
    const volume_io *home = volume_io_home(disk, name);
    if (!home || home->vol->failing || write_queue_hangs(&home->writes))
        return DISK_UNUSABLE;
    return home->writes.backlog_bytes > BACKLOG_BYTES ? DISK_BUSY : DISK_READY;
}

/* While a volume is loading, only a body that is written with its vector can be postponed. */
uint64_t disk_tier_largest_object(disk_tier *disk, const store_key *name) {
    if (disk_tier_pace(disk, name) == DISK_UNUSABLE)
        return 0;
    const volume_io *home = volume_io_home(disk, name);
    return volume_is_loaded(home->vol) ? home->largest_object : FRAGMENT_SIZE;
}

uint64_t disk_tier_writing_budget(disk_tier *disk) {
    uint64_t bytes = 0;
    EACH_VOLUME_IO(io, disk) {
        bytes += io->largest_object;
    }
    return bytes;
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
    finish_fragment(work, volume_put_fragment(&queue->gc, &work->key, work->bytes));
    free(work);
}

void disk_tier_write_fragment(disk_tier *disk, store_object *object, size_t index) {
    object_job *work = NEW(object_job);
    work->job.run = run_fragment;
    take_fragment(work, object, index);
    write_queue_submit(&volume_io_home(disk, &object->home)->writes, &work->job);
}

void disk_tier_pin(disk_tier *disk, const store_key *keys, size_t count, bool being_written) {
    pin_table_add(&disk->set.pins, keys, count, being_written);
}

static void run_unpin(write_job *job, write_queue *queue) {
    object_job *work = CONTAINER_OF(job, object_job, job);
    volume_set_unpin(queue->gc.set, work->object->keys, work->index);
    store_object_release(work->object);
    free(work);
}

/* The unpinning is queued so that it runs after the write of the vector that uses these fragments.
 * Otherwise they would look unused, and be removed. */
void disk_tier_unpin(disk_tier *disk, store_object *object, size_t count) {
    object_job *work = NEW(object_job);
    *work = (object_job){{.run = run_unpin, .weight = sizeof *work}, object, .index = count};
    store_object_hold(object);
    write_queue_submit(&volume_io_home(disk, &object->home)->writes, &work->job);
}

typedef struct clear_job {
    write_job job;
    uint64_t generation;
} clear_job;

static void run_clear(write_job *job, write_queue *queue) {
    volume_io *io = CONTAINER_OF(queue, volume_io, writes);
    io->generation = MAX(io->generation, CONTAINER_OF(job, clear_job, job)->generation);
    io->overrun = false;
    volume_clear(&queue->gc);
    io->clears_queued--;
    free(job);
}

static void queue_clear(volume_io *io, uint64_t generation) {
    clear_job *work = NEW(clear_job);
    *work = (clear_job){{.run = run_clear}, generation};
    io->clears_queued++;
    write_queue_submit(&io->writes, &work->job);
}

void disk_tier_clear(disk_tier *disk, _Atomic uint64_t *generation) {
    pthread_mutex_lock(&disk->broadcast_lock);
    EACH_VOLUME_IO(io, disk) {
        queue_clear(io, *generation + 1);
    }
    ++*generation;
    pthread_mutex_unlock(&disk->broadcast_lock);
}

typedef struct vector_job {
    object_job tail; /* its object is NULL if there is none */
    entry *changed;
    bool is_home; /* on other disks the name is only removed */
    bool was_postponed;
} vector_job;

static void run_vector(write_job *job, write_queue *queue) {
    vector_job *work = CONTAINER_OF(job, vector_job, tail.job);
    vector_record vector;
    entry_to_record(work->changed, &vector);
    if (!work->is_home)
        vector.count = 0;

    const entry *changed = work->changed;
    bool is_wanted = changed->generation >= CONTAINER_OF(queue, volume_io, writes)->generation &&
                     (!work->was_postponed || entry_is_current(changed));
    bool must_wait = vector.count > 0 && !volume_is_loaded(queue->gc.vol);
    if (is_wanted && must_wait && !work->was_postponed) {
        volume_remove_outdated(&queue->gc, &changed->item.key, &vector);
        work->was_postponed = true;
        if (write_queue_postpone(queue, job))
            return;
    }
    bool stored = is_wanted && !must_wait &&
                  volume_put_vector(&queue->gc, &changed->item.key, &vector, work->tail.bytes);
    if (work->tail.object)
        finish_fragment(&work->tail, stored);
    entry_release(work->changed);
    free(work);
}

static bool is_overrun(volume_io *io) {
    if (io->writes.backlog_bytes > OVERRUN_BYTES && write_queue_hangs(&io->writes) &&
        !atomic_exchange(&io->overrun, true))
        queue_clear(io, 0);
    return io->overrun;
}

void disk_tier_write_vector(disk_tier *disk, entry *changed, store_object *written) {
    const volume_io *home = volume_io_home(disk, &changed->item.key);
    EACH_VOLUME_IO(io, disk) {
        if ((io != home && !volume_io_may_hold(io, &changed->item.key)) || is_overrun(io))
            continue;
        vector_job *work = NEW(vector_job);
        work->tail.job = (write_job){.run = run_vector, .weight = changed->allocated_bytes};
        work->changed = entry_hold(changed);
        work->is_home = io == home;
        if (work->is_home && written) {
            pthread_mutex_lock(&written->lock);
            if (written->to_disk && written->count > 0)
                take_fragment(&work->tail, written, written->count - 1);
            pthread_mutex_unlock(&written->lock);
        }
        write_queue_submit(&io->writes, &work->tail.job);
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
        volume_put_note(queue->gc.vol, request->note_serial, request->note);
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
    EACH_VOLUME_IO(io, disk) {
        struct sync_part *part = &request->parts[io - disk->ios];
        *part = (struct sync_part){{.weight = text.size, .run = run_sync, .synced = on_synced},
                                   request};
        write_queue_submit(&io->writes, &part->job);
    }
    pthread_mutex_unlock(&disk->broadcast_lock);
    finish_sync_part(request, !disk->set.missed_a_disk);
}
