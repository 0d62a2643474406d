/* What every role does to be a well-behaved service: signals, limits, privileges, systemd's
 * protocols and upgrades. Belongs to the main thread. */
#pragma once

#include "base/event/loop.h"
#include "base/runtime/handover.h"
#include "base/runtime/node_options.h"

typedef enum exit_status { EXIT_DONE = 0, EXIT_FAILED = 1, EXIT_USAGE = 2 } exit_status;

typedef struct service service;

/* Called on the loop. `reopen_logs` may be NULL. */
typedef struct service_hooks {
    const char *role;                   /* a constant: "proxy" */
    void (*reload)(void *context);      /* SIGHUP */
    void (*reopen_logs)(void *context); /* SIGUSR1 */
    void (*stop)(void *context);        /* SIGTERM, SIGINT or SIGQUIT; a second ends the process */
    void (*retire)(void *context);      /* a successor has the sockets: finish the connections */
    void *context;
} service_hooks;

/* Opens /dev/null in place of a closed stdin, stdout or stderr, whose number would otherwise go to
 * a socket or a file, with the log after it. Call it before anything else is opened. */
void service_fill_standard_descriptors(void);

/* A core dump would hold keys and session secrets. Call it before any is read. */
void service_forbid_core_dumps(void);

/* Call it before loading the config. That may take seconds, in which any signal would end the
 * process, so those that do not stop a node now wait until service_begin. It may also need files
 * that only a predecessor has open; see kept_files.h. */
void service_prepare(void);

/* Inherits sockets from systemd or a predecessor, starts the log's thread, raises the descriptor
 * limit, and takes the signals. Call it before starting any other thread, and service_end after
 * joining them all. */
service *service_begin(event_loop *loop, const node_options *options, const service_hooks *hooks);
void service_end(service *running);

/* Takes up the options that a reload may change. */
void service_configure(service *running, const node_options *options);

/* Becomes `user` and `group`, if the config names them. Call it after binding. */
MUST_USE bool service_drop_privileges(const node_options *options, fault *why);

/* A start ends in one of these two, which tell systemd or the predecessor. A successor that fails
 * exits at once, since closing its parts would undo what the old process still uses. */
void service_ready(service *running);
void service_fail(service *running, const fault *why);

/* Call it however a drain began, except by `retire`. It calls off an upgrade. */
void service_stopping(service *running);

/* ---- Upgrades; docs/internals/handover.md has the steps ---- */

typedef struct upgrade_outcome {
    const char *failure; /* NULL, or one cause a line */
    int pid;             /* these two are the successor's */
    const char *version;
} upgrade_outcome;

typedef void upgrade_done(void *context, const upgrade_outcome *outcome);

/* What SIGUSR2 does. If it has begun, `done` follows on the loop; that may be NULL. */
bool service_upgrade(service *running, upgrade_done *done, void *context, fault *why);

/* Calls off an upgrade that is under way, and blocks until every part has resumed. Call it when the
 * loop has stopped, before closing any part. */
void service_finish_upgrade(service *running);

/* Offers a part to successors. Its context must last until service_finish_upgrade. */
void service_add_part(service *running, const handover_part *part);

/* Whether this process is starting in place of another, which still serves. */
bool service_is_successor(const service *running);

/* Blocks until the predecessor's part of this name has given its state. `state` must be empty; free
 * it as a secret. `fd` may be NULL. False, with `*fd` -1, if there is no predecessor or no such
 * part. Call it before service_ready, once for each part. */
bool service_inherit(service *running, const char *name, buffer *state, int *fd);

typedef struct upgrade_report {
    bool is_under_way;
    span last_failure; /* empty if none has failed */
} upgrade_report;

upgrade_report service_report_upgrade(const service *running);
