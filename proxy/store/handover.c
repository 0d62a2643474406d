#include "proxy/store/handover.h"

#include "proxy/store/entry.h"
#include "proxy/store/volume_io.h"

#include <semaphore.h>

bool store_check_folders(const store_options *options, fault *why) {
    for (size_t i = 0; i < options->paths.count; i++) {
        device *disk = device_open_folder(options->paths.items[i], why);
        if (!disk)
            return false;
        disk->methods->close(disk);
    }
    return true;
}

typedef struct lend_job {
    write_job job;
    write_queue *queue;
    sem_t *lent;
} lend_job;

static void note_queue(write_job *job, write_queue *queue) {
    CONTAINER_OF(job, lend_job, job)->queue = queue;
}

static void stop_writing(write_job *job, bool durable) {
    (void)durable; /* a disk that could not be synced has been discarded */
    lend_job *work = CONTAINER_OF(job, lend_job, job);
    collector *gc = &work->queue->gc;
    gc->vol->is_lent = true;
    gc->vol->failing = true;
    gc->steps_left = 0;
    sem_post(work->lent);
    free(work);
}

void store_lend_disks(store *objects, span note) {
    if (!objects->disk)
        return;
    store_sync(objects, &note, NULL, NULL);
    sem_t lent;
    sem_init(&lent, 0, 0);
    EACH_VOLUME_IO(io, objects->disk) {
        lend_job *work = NEW(lend_job);
        *work = (lend_job){{.run = note_queue, .synced = stop_writing}, .lent = &lent};
        write_queue_submit(&io->writes, &work->job);
    }
    for (size_t left = objects->disk->set.count; left > 0;)
        left -= sem_wait(&lent) == 0;
    sem_destroy(&lent);
}

typedef struct reclaim_job {
    write_job job;
    uint64_t label_serial; /* these two as the successor has left them */
    size_t best_copy;
} reclaim_job;

/* Fills `work`. False if the successor has resized the volume, made it anew or regrouped it. */
static bool is_as_lent(const volume *vol, reclaim_job *work) {
    volume_label found = {0};
    const volume_label *own = &vol->label;
    bool is_same = !vol->disk->methods->was_replaced(vol->disk) &&
                   label_read(vol->disk, &found) == LABEL_FOUND && found.id == own->id &&
                   found.membership.id == own->membership.id &&
                   found.shape.segment_count == own->shape.segment_count &&
                   found.shape.set_count == own->shape.set_count;
    *work = (reclaim_job){.label_serial = found.serial, .best_copy = found.best_copy};
    label_free(&found);
    return is_same;
}

/* The label gets this process's note again, in place of the successor's. */
static void resume_writing(write_job *job, write_queue *queue) {
    reclaim_job *work = CONTAINER_OF(job, reclaim_job, job);
    volume *vol = queue->gc.vol;
    if (work->label_serial > vol->label.serial) {
        vol->label.serial = work->label_serial;
        vol->label.best_copy = work->best_copy;
        vol->has_unwritten_label = true;
    }
    vol->is_lent = vol->is_discarded;
    free(work);
}

static void give_up_disk(volume *vol) {
    if (!vol->is_discarded)
        log_error("cache disk %s: the failed successor may have changed it, so nothing more is "
                  "stored there until the next upgrade or start",
                  vol->disk->name);
    volume_discard(vol);
}

void store_reclaim_disks(store *objects, bool was_told) {
    disk_tier *disk = objects->disk;
    if (!disk)
        return;
    /* The volumes count each other's fragments, so a change to one outdates them all. */
    reclaim_job found[STORE_PATHS_MOST] = {0};
    bool are_as_lent = true;
    for (size_t i = 0; was_told && are_as_lent && i < disk->set.count; i++)
        are_as_lent = is_as_lent(disk->ios[i].vol, &found[i]);

    EACH_VOLUME_IO(io, disk) {
        if (!are_as_lent) {
            give_up_disk(io->vol);
            continue;
        }
        reclaim_job *work = NEW(reclaim_job);
        *work = found[io - disk->ios];
        work->job.run = resume_writing;
        write_queue_submit(&io->writes, &work->job);
    }
    store_sync(objects, NULL, NULL, NULL);
}

static bool visit_entry(const entry *found, bool (*visit)(void *context, const store_copy *copy),
                        void *context) {
    bool goes_on = true;
    for (size_t i = found->vector.count; goes_on && i-- > 0 && entry_is_current(found);) {
        const store_alternate *alternate = &found->alternates[i];
        const store_object *object = alternate->object;
        if (!atomic_load_explicit(&object->resident, memory_order_acquire))
            continue;
        store_copy copy = {found->vector.name,
                           alternate->metadata,
                           alternate->size,
                           {memory_zeroed(object->count + 1, sizeof(span)), object->count}};
        for (size_t k = 0; k < object->count; k++)
            copy.body.items[k] =
                span_make(object->blocks[k]->data, object_fragment_size(object, k));
        goes_on = visit(context, &copy);
        free(copy.body.items);
    }
    return goes_on;
}

void store_visit_memory(store *objects, bool (*visit)(void *context, const store_copy *copy),
                        void *context) {
    bool goes_on = true;
    for (size_t part = 0; goes_on && part < STORE_PARTS; part++) {
        size_t count;
        open_item **items = open_slice_find_all(&objects->names.slices[part], &count);
        for (size_t i = 0; i < count; i++) {
            entry *found = CONTAINER_OF(items[i], entry, item);
            goes_on = goes_on && visit_entry(found, visit, context);
            entry_release(found);
        }
        free(items);
    }
}
