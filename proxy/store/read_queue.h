/* The threads that read one disk. Any thread may submit. */
#pragma once

#include "base/core/list.h"

#include <pthread.h>
#include <stdatomic.h>

typedef struct read_job read_job;
struct read_job {
    list link;
    void (*run)(read_job *self); /* frees the job */
};

typedef struct read_queue {
    pthread_mutex_t lock;
    pthread_cond_t wanted;
    list jobs;
    size_t queued, awake, waking;
    uint64_t typical_us; /* that a job takes */
    bool stopping;

    atomic_size_t unfinished;
    _Atomic uint64_t progress_us; /* when a job last ended, or came to an idle queue */
    uint64_t timeout_us;

    pthread_t *threads;
    size_t thread_count;
} read_queue;

void read_queue_start(read_queue *queue, size_t thread_count, uint64_t timeout_ms);

/* Runs the jobs that are left. */
void read_queue_stop(read_queue *queue);

/* False while the disk is so far behind, or hangs, that the origin is the better source. */
bool read_queue_is_usable(read_queue *queue);
bool read_queue_hangs(read_queue *queue);

void read_queue_submit(read_queue *queue, read_job *job);
