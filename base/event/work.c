#include "base/event/work.h"

#include "base/core/memory.h"

#include <pthread.h>
#include <signal.h>

/* Allocated apart from the work, because libuv still holds it after work_cancel_and_wait. */
typedef struct work_request {
    uv_work_t uv;
    loop_work *work; /* NULL once the owner has stopped waiting */
    uv_sem_t has_run;
    bool is_skipped;
} work_request;

static atomic_bool pool_is_started;

static void request_run(uv_work_t *uv) {
    work_request *request = CONTAINER_OF(uv, work_request, uv);
    request->work->run(request->work);
    uv_sem_post(&request->has_run);
}

static void request_end(uv_work_t *uv, int status) {
    (void)status;
    work_request *request = CONTAINER_OF(uv, work_request, uv);
    if (request->work) {
        request->work->request = NULL;
        task_defer(&request->work->completion);
    }
    uv_sem_destroy(&request->has_run);
    free(request);
}

static void work_complete(loop_task *completion) {
    loop_work *work = CONTAINER_OF(completion, loop_work, completion);
    work->done(work);
}

void work_init(loop_work *work, event_loop *loop, work_function *run, work_function *done) {
    *work = (loop_work){.run = run, .done = done};
    task_init(&work->completion, loop, work_complete);
}

void work_start(loop_work *work) {
    ASSERT(!work->request);
    work_request *request = NEW(work_request);
    request->work = work;
    ASSERT(uv_sem_init(&request->has_run, 0) == 0);
    work->request = request;
    work->cancelled = false;

    /* The first request starts the pool's threads, which inherit this thread's signal mask. */
    bool starts_pool = !pool_is_started;
    sigset_t all, before;
    if (starts_pool) {
        sigfillset(&all);
        pthread_sigmask(SIG_SETMASK, &all, &before);
    }
    uv_loop_t *uv = loop_uv(work->completion.loop);
    ASSERT(uv_queue_work(uv, &request->uv, request_run, request_end) == 0);
    if (starts_pool) {
        pthread_sigmask(SIG_SETMASK, &before, NULL);
        pool_is_started = true;
    }
}

void work_cancel(loop_work *work) {
    if (work->request && !work->cancelled)
        work->request->is_skipped = uv_cancel((uv_req_t *)&work->request->uv) == 0;
    work->cancelled = true;
}

void work_cancel_and_wait(loop_work *work) {
    work_cancel(work);
    work_request *request = work->request;
    if (request) {
        if (!request->is_skipped)
            uv_sem_wait(&request->has_run);
        request->work = NULL;
        work->request = NULL;
    }
    task_cancel(&work->completion);
}
