#include "base/event/work.h"
#include "tests/unit/unit.h"

#include <signal.h>

typedef struct probe {
    loop_work work;
    uv_sem_t *begun, *may_end;
    int runs, completions, *left;
    bool blocks_signals;
} probe;

static void probe_run(loop_work *work) {
    probe *self = CONTAINER_OF(work, probe, work);
    sigset_t mask;
    pthread_sigmask(SIG_BLOCK, NULL, &mask);
    self->blocks_signals = sigismember(&mask, SIGTERM) && sigismember(&mask, SIGHUP);
    if (self->begun)
        uv_sem_post(self->begun);
    if (self->may_end)
        uv_sem_wait(self->may_end);
    self->runs++;
}

static void probe_done(loop_work *work) {
    probe *self = CONTAINER_OF(work, probe, work);
    self->completions++;
    if (--*self->left == 0)
        loop_stop(work->completion.loop);
}

static void probe_start(probe *self, event_loop *loop) {
    work_init(&self->work, loop, probe_run, probe_done);
    work_start(&self->work);
}

TEST(test_work_runs_without_signals_and_completes_once_even_if_cancelled) {
    event_loop *loop = loop_create();
    uv_sem_t may_end;
    uv_sem_init(&may_end, 0);
    static probe probes[1025]; /* more than the largest pool, so the last cannot begin */
    int left = COUNT_OF(probes);
    for (size_t i = 0; i < COUNT_OF(probes); i++) {
        probes[i] = (probe){.may_end = &may_end, .left = &left};
        probe_start(&probes[i], loop);
    }
    probe *last = &probes[COUNT_OF(probes) - 1];
    work_cancel(&last->work);
    for (size_t i = 0; i < COUNT_OF(probes); i++)
        uv_sem_post(&may_end);
    loop_run(loop);
    for (const probe *one = probes; one < last; one++)
        CU_ASSERT(one->runs == 1 && one->completions == 1 && one->blocks_signals);
    CU_ASSERT(last->runs == 0 && last->completions == 1 && last->work.cancelled);
    loop_destroy(loop);
    uv_sem_destroy(&may_end);
}

TEST(test_work_that_was_cancelled_and_waited_for_has_ended_and_never_completes) {
    event_loop *loop = loop_create();
    uv_sem_t begun;
    uv_sem_init(&begun, 0);
    int left = 1;
    probe cancelled = {.begun = &begun, .left = &left}, later = {.left = &left};
    probe_start(&cancelled, loop);
    uv_sem_wait(&begun);
    work_cancel_and_wait(&cancelled.work);
    CU_ASSERT_EQUAL(cancelled.runs, 1);
    probe_start(&later, loop);
    loop_run(loop);
    loop_destroy(loop);
    CU_ASSERT(cancelled.completions == 0 && later.completions == 1);
    uv_sem_destroy(&begun);
}
