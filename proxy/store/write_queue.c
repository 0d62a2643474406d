#include "proxy/store/write_queue.h"

#include "base/core/clock.h"
#include "base/core/units.h"
#include "base/system/thread.h"
#include "proxy/store/mapping.h"

#include <inttypes.h>
#include <sched.h>

/* How much is written between two steps of collection. It is less than a step frees, so that free
 * space grows. */
#define BYTES_PER_STEP (128 * KIB)

/* How much of the directory is read before the store opens: all of it, up to a few GiB of `size`.
 */
#define LOADED_AT_START_BYTES (32 * MIB)

#define POSTPONED_BYTES_MOST (16 * MIB)

/* At the stop. The counters only guide collection, and a large directory would take minutes. */
#define SAVE_USES_MS 2000

static void note_progress(write_queue *queue) {
    atomic_store_explicit(&queue->busy_since_ms, clock_monotonic_ms(), memory_order_relaxed);
}

/* Waits for jobs until `due_ms`, and moves them to `batch`. False when it is time to stop. */
static bool take_jobs(write_queue *queue, uint64_t due_ms, list *batch) {
    pthread_mutex_lock(&queue->lock);
    uint64_t now_ms = clock_monotonic_ms();
    if (list_is_empty(&queue->jobs) && !queue->stopping && now_ms < due_ms) {
        struct timespec until;
        clock_gettime(CLOCK_MONOTONIC, &until);
        uint64_t nanoseconds = (uint64_t)until.tv_nsec + (due_ms - now_ms) * 1000000;
        until.tv_sec += (time_t)(nanoseconds / 1000000000);
        until.tv_nsec = (long)(nanoseconds % 1000000000);
        atomic_store(&queue->busy_since_ms, 0);
        pthread_cond_clockwait(&queue->wanted, &queue->lock, CLOCK_MONOTONIC, &until);
    }
    list_move_all(batch, &queue->jobs);
    bool goes_on = !queue->stopping || !list_is_empty(batch);
    pthread_mutex_unlock(&queue->lock);
    note_progress(queue);
    return goes_on;
}

static void answer_syncs(write_queue *queue, list *syncs) {
    volume *vol = queue->gc.vol;
    bool durable = volume_checkpoint(vol) || volume_discard(vol);
    for (list *link; (link = list_pop_front(syncs)) != NULL;) {
        write_job *job = CONTAINER_OF(link, write_job, link);
        job->synced(job, durable);
    }
}

static void run_batch(write_queue *queue, list *batch) {
    list syncs;
    list_init(&syncs);
    size_t since_step = 0;
    for (list *link; (link = list_pop_front(batch)) != NULL;) {
        write_job *job = CONTAINER_OF(link, write_job, link);
        size_t weight = job->weight;
        if (job->synced)
            list_push_back(&syncs, link);
        job->run(job, queue);
        queue->backlog_bytes -= weight;
        queue->finished++;
        note_progress(queue);

        since_step += weight;
        if (since_step >= BYTES_PER_STEP) {
            since_step = 0;
            if (collector_is_running(&queue->gc))
                collector_step(&queue->gc);
            if (volume_needs_checkpoint(queue->gc.vol))
                volume_checkpoint(queue->gc.vol);
        }
    }
    if (!list_is_empty(&syncs))
        answer_syncs(queue, &syncs);
}

bool write_queue_postpone(write_queue *queue, write_job *job) {
    if (queue->postponed_bytes + job->weight > POSTPONED_BYTES_MOST)
        return false;
    queue->postponed_bytes += job->weight;
    list_push_back(&queue->postponed, &job->link);
    return true;
}

static void run_postponed(write_queue *queue) {
    for (list *link; (link = list_pop_front(&queue->postponed)) != NULL; note_progress(queue)) {
        write_job *job = CONTAINER_OF(link, write_job, link);
        job->run(job, queue);
    }
}

static void log_loaded(const volume *vol) {
    uint64_t size_mib = (shape_total_bytes(&vol->segments.shape) + MIB - 1) / MIB;
    log_info("cache disk %s: %" PRIu64 " objects, room for %s", vol->disk->name,
             atomic_load(&vol->index.objects), units_format_size(size_mib * MIB).text);
}

static void load_more(write_queue *queue) {
    volume_load_more(queue->gc.vol);
    if (volume_is_loaded(queue->gc.vol))
        log_loaded(queue->gc.vol);
}

/* At the stop, the postponed jobs are worth as long a wait as a request would give the disk. */
static void finish_postponed(write_queue *queue) {
    uint64_t until_ms = clock_monotonic_ms() + queue->timeout_ms;
    while (!list_is_empty(&queue->postponed) && !volume_is_loaded(queue->gc.vol) &&
           clock_monotonic_ms() < until_ms)
        load_more(queue);
    run_postponed(queue);
}

static void scale_counters(volume *vol) {
    volume_lock(vol);
    uint64_t occupied = vol->index.tags.occupied;
    volume_unlock(vol);
    tag_table_scale(&vol->index.tags, occupied);
}

static void *run_thread(void *argument) {
    write_queue *queue = argument;
    collector *gc = &queue->gc;
    mapping_guard_thread();
    pthread_setschedparam(pthread_self(), SCHED_BATCH, &(struct sched_param){0});

    list batch;
    list_init(&batch);
    uint64_t due_ms = clock_monotonic_ms() + queue->sync_interval_ms;
    while (take_jobs(queue, collector_is_running(gc) || !volume_is_loaded(gc->vol) ? 0 : due_ms,
                     &batch)) {
        run_batch(queue, &batch);
        if (!volume_is_loaded(gc->vol))
            load_more(queue);
        if (volume_is_loaded(gc->vol))
            run_postponed(queue);
        scale_counters(gc->vol);
        if (collector_is_running(gc))
            collector_step(gc);
        if (clock_monotonic_ms() >= due_ms || volume_needs_checkpoint(gc->vol)) {
            volume_checkpoint(gc->vol);
            due_ms = clock_monotonic_ms() + queue->sync_interval_ms;
        }
    }

    finish_postponed(queue);
    if (volume_is_loaded(gc->vol))
        volume_save_uses(gc->vol, SAVE_USES_MS);
    answer_syncs(queue, &batch);
    return NULL;
}

void write_queue_start(write_queue *queue, volume_set *set, volume *vol,
                       const store_options *options) {
    *queue = (write_queue){
        .sync_interval_ms = options->sync_interval_ms,
        .timeout_ms = options->disk_timeout_ms,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .wanted = PTHREAD_COND_INITIALIZER,
    };
    list_init(&queue->jobs);
    collector_init(&queue->gc, set, vol, options->traffic_weight);
    list_init(&queue->postponed);
    while (!volume_is_loaded(vol) &&
           vol->index.tags.loaded_count < LOADED_AT_START_BYTES / SET_SIZE)
        volume_load_more(vol);
    if (volume_is_loaded(vol))
        log_loaded(vol);
    else
        log_info("cache disk %s: serving while the rest of its directory is read", vol->disk->name);
    queue->thread = thread_start("store-write", run_thread, queue);
}

void write_queue_stop(write_queue *queue) {
    pthread_mutex_lock(&queue->lock);
    queue->stopping = true;
    pthread_cond_signal(&queue->wanted);
    pthread_mutex_unlock(&queue->lock);
    pthread_join(queue->thread, NULL);
    collector_free(&queue->gc);
    pthread_cond_destroy(&queue->wanted);
    pthread_mutex_destroy(&queue->lock);
}

void write_queue_submit(write_queue *queue, write_job *job) {
    queue->backlog_bytes += job->weight;
    pthread_mutex_lock(&queue->lock);
    queue->submitted++;
    list_push_back(&queue->jobs, &job->link);
    pthread_mutex_unlock(&queue->lock);
    pthread_cond_signal(&queue->wanted);
}

bool write_queue_hangs(const write_queue *queue) {
    uint64_t since_ms = atomic_load_explicit(&queue->busy_since_ms, memory_order_relaxed);
    return since_ms != 0 && clock_monotonic_ms() > since_ms + queue->timeout_ms;
}
