#include "proxy/acme/job.h"

#include "base/core/clock.h"
#include "base/system/thread.h"
#include "base/telemetry/log.h"

#include <errno.h>
#include <string.h>

static void on_wake(loop_task *wake) {
    loop_stop(wake->loop);
}

static void on_timer(loop_timer *timer) {
    loop_stop(timer->loop);
}

static void *job_thread(void *argument) {
    acme_job *job = argument;
    job->run(job);
    job->has_ended = true;
    task_post(job->ended);
    return NULL;
}

bool job_start(acme_job *job, void (*run)(acme_job *job), loop_task *ended) {
    *job = (acme_job){.loop = loop_try_create(), .run = run, .ended = ended};
    if (!job->loop) {
        log_limited(LOG_ERROR, "work on certificates has to wait: %s", strerror(errno));
        return false;
    }
    task_init(&job->wake, job->loop, on_wake);
    timer_init(&job->timer, job->loop, on_timer);
    job->thread = thread_start("certificates", job_thread, job);
    return true;
}

void job_cancel(acme_job *job) {
    if (!job->loop)
        return;
    job->is_cancelled = true;
    task_post(&job->wake);
}

void job_join(acme_job *job) {
    if (!job->loop)
        return;
    pthread_join(job->thread, NULL);
    task_cancel(&job->wake);
    loop_destroy(job->loop);
    *job = (acme_job){0};
}

bool job_wait(acme_job *job, uint64_t deadline_ms) {
    uint64_t now_ms = clock_monotonic_ms();
    if (job->is_cancelled || now_ms >= deadline_ms)
        return false;
    timer_set(&job->timer, deadline_ms - now_ms);
    loop_run(job->loop);
    timer_stop(&job->timer);
    return true;
}

bool job_sleep(acme_job *job, uint64_t duration_ms, fault *why) {
    uint64_t deadline_ms = clock_monotonic_ms() + duration_ms;
    while (job_wait(job, deadline_ms))
        continue;
    return !job->is_cancelled || fault_set(why, "stopped");
}
