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

void store_reclaim_disks(store *objects, bool may_have_changed) {
    if (!objects->disk)
        return;
    EACH_VOLUME_IO(io, objects->disk) {
        if (may_have_changed && !io->vol->is_discarded)
            log_error("cache disk %s: the failed successor may have changed it, so nothing more is "
                      "stored there until the next upgrade or start",
                      io->vol->disk->name);
        if (may_have_changed)
            volume_discard(io->vol);
        else if (!io->vol->is_discarded)
            io->vol->is_lent = false;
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
