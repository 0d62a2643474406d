/* A child process that cannot outlive this one, even if this one is killed. Start children from the
 * main thread: the kernel ties each to the thread that made it. */
#pragma once

#include "base/core/fault.h"

#include <sys/types.h>

/* All zero is a child that was never started. */
typedef struct child {
    pid_t pid; /* 0 once it has ended and been noticed */
    int status;
    int lifeline_fd; /* 0 if none; when it closes, the kernel kills the child's process group */
} child;

typedef struct child_plan {
    const char *const *words; /* the program's path, then its arguments, then NULL */
    const char *log_path;     /* stdout and stderr are appended to it */
    int network_fd;           /* the network namespace to run in, or -1 for ours */
} child_plan;

MUST_USE bool child_start(child *process, const child_plan *plan, fault *why);

/* Runs `run` in a copy of this process, which must have only one thread. It never returns there. */
MUST_USE bool child_fork(child *process, void (*run)(void *context), void *context, fault *why);

/* For a child that has ended in an upgrade: its successor, which has become ours, takes its place.
 */
void child_follow(child *process, pid_t successor);

bool child_is_running(child *process);

/* Does nothing to a child that has ended. */
void child_signal(const child *process, int signal_number);

/* False if it still runs after `timeout_ms`, or on an interrupt. */
MUST_USE bool child_await_end(child *process, uint64_t timeout_ms);

/* SIGKILL, also to whatever the child has started. Returns once the child is gone. */
void child_kill(child *process);

/* For a child that has ended: sets `why` to how, with the last line of its log. Returns false. */
bool child_describe_end(const child *process, const char *name, const char *log_path, fault *why);
