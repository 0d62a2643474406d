#include "base/system/thread.h"

#include "base/core/memory.h"

#include <malloc.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

typedef struct launch {
    char name[16];
    void *(*run)(void *);
    void *argument;
} launch;

/* By default glibc reserves for each thread a stack of 8 MiB and a malloc arena of 64 MiB. */
void thread_fit_memory_cap(void) {
    struct rlimit space, data;
    if (getrlimit(RLIMIT_AS, &space) != 0 || getrlimit(RLIMIT_DATA, &data) != 0 ||
        (space.rlim_cur == RLIM_INFINITY && data.rlim_cur == RLIM_INFINITY))
        return;
    if (space.rlim_cur != RLIM_INFINITY)
        mallopt(M_ARENA_MAX, (int)MIN(space.rlim_cur / GIB + 1, 1024));
    /* libuv chooses its threads' stack size itself, so only their number can be cut. */
    setenv("UV_THREADPOOL_SIZE", "1", false);
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, MIB);
    pthread_setattr_default_np(&small);
    pthread_attr_destroy(&small);
}

static void *thread_main(void *argument) {
    launch plan = *(launch *)argument;
    free(argument);
    pthread_setname_np(pthread_self(), plan.name);
    return plan.run(plan.argument);
}

pthread_t thread_start(const char *name, void *(*run)(void *), void *argument) {
    launch *plan = NEW(launch);
    *plan = (launch){.run = run, .argument = argument};
    snprintf(plan->name, sizeof plan->name, "%s", name);

    /* A thread inherits the signal mask, so block everything while it is created. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    int error = pthread_create(&thread, NULL, thread_main, plan);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error) {
        fprintf(stderr, "tlsfarm: cannot start the %s thread: %s\n", name, strerror(error));
        _Exit(1);
    }
    return thread;
}
