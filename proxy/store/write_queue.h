/* The thread that writes one volume. It runs jobs in order and, between them, collection and
 * checkpoints; at first it also loads the directory. Any thread may submit. */
#pragma once

#include "proxy/store/collector.h"
#include "proxy/store/options.h"

typedef struct write_queue write_queue;
typedef struct write_job write_job;

struct write_job {
    list link;
    size_t weight; /* the memory that it keeps until it has run */

    /* `synced`, if it is set, follows `run` and a checkpoint that is made for it. Whichever is
     * called last frees the job. */
    void (*run)(write_job *self, write_queue *queue);
    void (*synced)(write_job *self, bool durable);
};

struct write_queue {
    collector gc;
    uint64_t sync_interval_ms, timeout_ms;
    pthread_t thread;

    list postponed; /* jobs; the thread's own */
    size_t postponed_bytes;

    pthread_mutex_t lock;
    pthread_cond_t wanted;
    list jobs;
    bool stopping;

    atomic_size_t backlog_bytes;
    _Atomic uint64_t submitted, finished;
    _Atomic uint64_t busy_since_ms; /* on its present step; 0 while it waits for work */
};

/* Loads the directory first, or the start of a large one. */
void write_queue_start(write_queue *queue, volume_set *set, volume *vol,
                       const store_options *options);

/* Runs the jobs that are left and makes a last checkpoint. */
void write_queue_stop(write_queue *queue);

void write_queue_submit(write_queue *queue, write_job *job);

/* From a job's `run`, while the volume is not loaded. The job runs again once it is, or at the
 * stop, and so after later jobs. Fails if too many wait. */
MUST_USE bool write_queue_postpone(write_queue *queue, write_job *job);

bool write_queue_hangs(const write_queue *queue);
