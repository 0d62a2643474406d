#include "base/runtime/signals.h"

#include "base/core/memory.h"

#include <signal.h>

struct signal_watch {
    uv_signal_t handles[NSIG]; /* by number */
    unsigned pending[NSIG];    /* how often each has come and not been acted on */
    sigset_t taken;
    size_t open_handles;
    loop_task task;
    signal_function *act;
    void *context;
};

static bool has_handler(int number) {
    struct sigaction present;
    return sigaction(number, NULL, &present) != 0 ||
           (present.sa_handler != SIG_DFL && present.sa_handler != SIG_IGN);
}

/* Leaves out those for which a profiler or a debugging tool has a handler already. */
static sigset_t signals_that_do_not_stop(void) {
    static const int named[] = {SIGHUP,  SIGUSR1, SIGUSR2, SIGALRM,   SIGVTALRM,
                                SIGPROF, SIGIO,   SIGPWR,  SIGSTKFLT, SIGXCPU};
    sigset_t set;
    sigemptyset(&set);
    for (size_t i = 0; i < COUNT_OF(named); i++)
        sigaddset(&set, named[i]);
    for (int number = SIGRTMIN; number <= SIGRTMAX; number++)
        sigaddset(&set, number);
    for (int number = 1; number < NSIG; number++)
        if (sigismember(&set, number) == 1 && has_handler(number))
            sigdelset(&set, number);
    return set;
}

void signals_hold(void) {
    sigset_t held = signals_that_do_not_stop();
    pthread_sigmask(SIG_BLOCK, &held, NULL);
}

static void act_on_pending(loop_task *task) {
    signal_watch *self = CONTAINER_OF(task, signal_watch, task);
    for (int number = 1; number < NSIG; number++)
        for (; self->pending[number] > 0; self->pending[number]--)
            self->act(self->context, number);
}

static void on_signal(uv_signal_t *handle, int number) {
    signal_watch *self = handle->data;
    self->pending[number]++;
    task_defer(&self->task);
}

signal_watch *signals_watch(event_loop *loop, signal_function *act, void *context) {
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    signal(SIGCHLD, SIG_DFL); /* if a parent left it ignored, exit statuses would be lost */

    signal_watch *self = NEW(signal_watch);
    self->act = act;
    self->context = context;
    self->taken = signals_that_do_not_stop();
    sigaddset(&self->taken, SIGTERM);
    sigaddset(&self->taken, SIGINT);
    sigaddset(&self->taken, SIGQUIT);
    task_init(&self->task, loop, act_on_pending);
    for (int number = 1; number < NSIG; number++) {
        if (sigismember(&self->taken, number) != 1)
            continue;
        uv_signal_t *handle = &self->handles[number];
        ASSERT(uv_signal_init(loop_uv(loop), handle) == 0);
        handle->data = self;
        self->open_handles++;
        /* Valgrind keeps the last one for itself. */
        ASSERT(uv_signal_start(handle, on_signal, number) == 0 || number == SIGRTMAX);
    }
    pthread_sigmask(SIG_UNBLOCK, &self->taken, NULL);
    return self;
}

static void on_handle_closed(uv_handle_t *handle) {
    signal_watch *self = handle->data;
    if (--self->open_handles == 0)
        free(self);
}

void signals_unwatch(signal_watch *self) {
    pthread_sigmask(SIG_BLOCK, &self->taken, NULL);
    task_cancel(&self->task);
    for (int number = 1; number < NSIG; number++)
        if (sigismember(&self->taken, number) == 1)
            uv_close((uv_handle_t *)&self->handles[number], on_handle_closed);
}
