/* A task with a thread of its own, written as plain sequential code. It waits only by running its
 * own loop, so the main thread can cut any wait short. */
#pragma once

#include "base/core/fault.h"
#include "base/event/loop.h"

#include <pthread.h>

typedef struct acme_job acme_job;

struct acme_job {
    event_loop *loop; /* NULL unless the job has been started and not yet joined */
    loop_task wake;   /* ends the current wait: make it the owner of sockets */
    loop_timer timer;
    atomic_bool is_cancelled, has_ended;
    void (*run)(acme_job *job);
    loop_task *ended;
    pthread_t thread;
};

/* These three are the main thread's. `ended` is posted once `run` has returned. The first fails,
 * and logs that, while descriptors have run out. The last two do nothing to a job that is not
 * started. */
MUST_USE bool job_start(acme_job *job, void (*run)(acme_job *job), loop_task *ended);
void job_cancel(acme_job *job);
void job_join(acme_job *job);

/* Waits for `wake`, and may return sooner. False, at once, if the job is cancelled or the deadline
 * has passed on the monotonic clock. */
bool job_wait(acme_job *job, uint64_t deadline_ms);

/* Fails if the job is cancelled. */
MUST_USE bool job_sleep(acme_job *job, uint64_t duration_ms, fault *why);
