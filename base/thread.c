#include "base/thread.h"

#include "base/memory.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef struct launch {
    char name[16];
    void *(*run)(void *);
    void *argument;
} launch;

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

    /* A thread inherits the signal mask, so block everything around its birth. */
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
