#include "proxy/store/write_queue.h"

#include "base/core/clock.h"
#include "base/system/thread.h"
#include "proxy/store/mapping.h"

#include <sched.h>

/* Written between two steps of collection: less than a step frees, so that collection gains. */
#define BYTES_PER_STEP (128 * KIB)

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
    pool *space = queue->sweeper.space;
    bool durable = pool_checkpoint(space) || pool_discard(space);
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
            if (collector_is_running(&queue->sweeper))
                collector_step(&queue->sweeper);
            if (pool_needs_checkpoint(queue->sweeper.space))
                pool_checkpoint(queue->sweeper.space);
        }
    }
    if (!list_is_empty(&syncs))
        answer_syncs(queue, &syncs);
}

static void scale_counters(pool *space) {
    pool_lock(space);
    uint64_t occupied = space->index.tags.occupied;
    pool_unlock(space);
    tag_table_scale(&space->index.tags, occupied);
}

static bool spares_all(slot *judged, void *unused) {
    (void)judged;
    (void)unused;
    return false;
}

static void *run_thread(void *argument) {
    write_queue *queue = argument;
    collector *sweeper = &queue->sweeper;
    mapping_guard_thread();
    pthread_setschedparam(pthread_self(), SCHED_BATCH, &(struct sched_param){0});

    list batch;
    list_init(&batch);
    uint64_t due_ms = clock_monotonic_ms() + queue->sync_interval_ms;
    while (take_jobs(queue, collector_is_running(sweeper) ? 0 : due_ms, &batch)) {
        run_batch(queue, &batch);
        scale_counters(sweeper->space);
        if (collector_is_running(sweeper))
            collector_step(sweeper);
        if (clock_monotonic_ms() >= due_ms || pool_needs_checkpoint(sweeper->space)) {
            pool_checkpoint(sweeper->space);
            due_ms = clock_monotonic_ms() + queue->sync_interval_ms;
        }
    }

    /* Hits change only the tag table. A sweep copies the counters to the directory. */
    pool_sweep(sweeper->space, spares_all, NULL);
    answer_syncs(queue, &batch);
    return NULL;
}

void write_queue_start(write_queue *queue, pool_set *set, pool *space,
                       const store_options *options) {
    *queue = (write_queue){
        .sync_interval_ms = options->sync_interval_ms,
        .timeout_ms = options->disk_timeout_ms,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .wanted = PTHREAD_COND_INITIALIZER,
    };
    list_init(&queue->jobs);
    collector_init(&queue->sweeper, set, space, options->traffic_weight);
    queue->thread = thread_start("store-write", run_thread, queue);
}

void write_queue_stop(write_queue *queue) {
    pthread_mutex_lock(&queue->lock);
    queue->stopping = true;
    pthread_cond_signal(&queue->wanted);
    pthread_mutex_unlock(&queue->lock);
    pthread_join(queue->thread, NULL);
    collector_free(&queue->sweeper);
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
