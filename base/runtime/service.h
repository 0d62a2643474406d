/* What every role does to be a well-behaved service: signals, limits, privileges and systemd's
 * readiness protocol. Belongs to the main thread. */
#pragma once

#include "base/event/loop.h"
#include "base/runtime/node_options.h"

typedef enum exit_status { EXIT_DONE = 0, EXIT_FAILED = 1, EXIT_USAGE = 2 } exit_status;

typedef struct service service;

/* Called on the loop. `reload` and `reopen_logs` may be NULL. */
typedef struct service_hooks {
    void (*reload)(void *context);      /* SIGHUP */
    void (*reopen_logs)(void *context); /* SIGUSR1 */
    void (*stop)(void *context);        /* SIGTERM or SIGINT; a second one ends the process */
    void *context;
} service_hooks;

/* Opens /dev/null in place of a closed stdin, stdout or stderr, whose number would otherwise go to
 * a socket or a file, with the log after it. Call it before anything else is opened. */
void service_fill_standard_descriptors(void);

/* A core dump would hold keys and session secrets. Call it before any is read. */
void service_forbid_core_dumps(void);

/* Keeps SIGHUP and SIGUSR1 waiting until service_begin. Call it before loading the config, which
 * may take seconds in which either would end the process. */
void service_hold_signals(void);

/* Starts the log's thread, raises the descriptor limit, and takes the signals. Call it before
 * starting any other thread, and service_end after joining them all. */
service *service_begin(event_loop *loop, const node_options *options, const service_hooks *hooks);
void service_end(service *running);

/* Becomes `user` and `group`, if the config names them. Call it after binding. */
MUST_USE bool service_drop_privileges(const node_options *options, fault *why);

/* Tells systemd, if it listens: "READY=1", and "STOPPING=1" however a drain began. */
void service_notify(const char *state);
