#include "proxy/store/read_queue.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/system/thread.h"
#include "proxy/store/mapping.h"

#include <sched.h>

#define UNFINISHED_MOST 16384

/* A job that the page cache serves takes less time than waking a thread does, so another thread is
 * woken only for this much waiting work, or when those awake have been busy for longer. */
#define WORK_PER_THREAD_US 500

/* Under the lock. Returns whether to signal. */
static bool claim_wakeup(read_queue *queue, uint64_t now_us) {
    size_t working = queue->awake + queue->waking;
    bool needed =
        queue->queued > queue->waking && working < queue->thread_count &&
        (working == 0 || queue->queued * queue->typical_us > working * WORK_PER_THREAD_US ||
         (queue->waking == 0 && now_us > queue->progress_us + 2 * WORK_PER_THREAD_US));
    queue->waking += needed;
    return needed;
}

static void *run_thread(void *argument) {
    read_queue *queue = argument;
    mapping_guard_thread();

    /* With SCHED_BATCH, waking this thread does not preempt the worker, which can therefore queue
     * all the reads of one loop iteration as a batch. */
    pthread_setschedparam(pthread_self(), SCHED_BATCH, &(struct sched_param){0});

    pthread_mutex_lock(&queue->lock);
    while (queue->queued > 0 || !queue->stopping) {
        if (queue->queued == 0) {
            queue->awake--;
            while (queue->waking == 0 && !queue->stopping)
                pthread_cond_wait(&queue->wanted, &queue->lock);
            queue->waking -= queue->waking > 0;
            queue->awake++;
            continue;
        }
        read_job *job = CONTAINER_OF(list_pop_front(&queue->jobs), read_job, link);
        queue->queued--;
        uint64_t start_us = clock_monotonic_us();
        if (claim_wakeup(queue, queue->progress_us))
            pthread_cond_signal(&queue->wanted);
        pthread_mutex_unlock(&queue->lock);

        job->run(job);

        uint64_t end_us = clock_monotonic_us();
        pthread_mutex_lock(&queue->lock);
        queue->typical_us =
            (7 * queue->typical_us + MIN(end_us - start_us, 4 * WORK_PER_THREAD_US)) / 8;
        queue->progress_us = end_us;
        queue->unfinished--;
    }
    pthread_mutex_unlock(&queue->lock);
    return NULL;
}

void read_queue_start(read_queue *queue, size_t thread_count, uint64_t timeout_ms) {
    *queue = (read_queue){
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .wanted = PTHREAD_COND_INITIALIZER,
        .awake = thread_count,
        .timeout_us = timeout_ms * 1000,
        .threads = memory_zeroed(thread_count, sizeof *queue->threads),
        .thread_count = thread_count,
    };
    list_init(&queue->jobs);
    for (size_t i = 0; i < thread_count; i++)
        queue->threads[i] = thread_start("store-read", run_thread, queue);
}

void read_queue_stop(read_queue *queue) {
    pthread_mutex_lock(&queue->lock);
    queue->stopping = true;
    pthread_cond_broadcast(&queue->wanted);
    pthread_mutex_unlock(&queue->lock);
    for (size_t i = 0; i < queue->thread_count; i++)
        pthread_join(queue->threads[i], NULL);
    free(queue->threads);
    pthread_cond_destroy(&queue->wanted);
    pthread_mutex_destroy(&queue->lock);
}

bool read_queue_hangs(read_queue *queue) {
    return queue->unfinished > 0 && clock_monotonic_us() > queue->progress_us + queue->timeout_us;
}

bool read_queue_is_usable(read_queue *queue) {
    return queue->unfinished < UNFINISHED_MOST && !read_queue_hangs(queue);
}

void read_queue_submit(read_queue *queue, read_job *job) {
    uint64_t now_us = clock_monotonic_us();
    pthread_mutex_lock(&queue->lock);
    if (queue->unfinished == 0)
        queue->progress_us = now_us;
    queue->unfinished++;
    list_push_back(&queue->jobs, &job->link);
    queue->queued++;
    bool signal = claim_wakeup(queue, now_us);
    pthread_mutex_unlock(&queue->lock);
    if (signal)
        pthread_cond_signal(&queue->wanted);
}
