#include "base/runtime/service.h"

#include "base/core/memory.h"
#include "base/net/shared_fds.h"
#include "base/runtime/predecessor.h"
#include "base/runtime/program.h"
#include "base/runtime/signals.h"
#include "base/runtime/successor.h"
#include "base/runtime/systemd.h"
#include "base/system/file.h"
#include "base/system/kept_files.h"
#include "base/telemetry/metrics.h"

#include <fcntl.h>
#include <grp.h>
#include <pwd.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

METRIC_COUNTER(failed_upgrades, METRICS_COMMON, "tlsfarm_upgrades_failed_total",
               "Upgrades that were refused or undone, so that this process went on serving.");

struct service {
    service_hooks hooks;
    signal_watch *signals;
    char *program_path;
    uint64_t upgrade_timeout_ms;
    bool is_ready, is_stopping, was_told_to_stop;

    handover_parts parts;
    predecessor before;
    loop_task took_over;
    successor after;
    upgrade_done *done;
    void *done_context;
    buffer last_failure;
    bool owes_reload, owes_reopen; /* asked for during an upgrade; the winner owes it */
};

static void report_failure(service *running, span cause) {
    metric_add(&failed_upgrades, 1);
    buffer_free(&running->last_failure);
    buffer_append(&running->last_failure, cause);
    for (span rest = cause; rest.size > 0;) {
        span line = span_cut(&rest, '\n');
        log_error("upgrade failed, this process goes on serving: %.*s", SPAN_ARG(line));
    }
}

static bool may_upgrade(const service *running, fault *why) {
    if (running->after.phase == SUCCESSOR_IN_CHARGE)
        return fault_set(why, "process %d has taken over from this one", running->after.pid);
    if (running->after.phase != SUCCESSOR_NONE)
        return fault_set(why, "an upgrade is under way already");
    if (running->is_stopping)
        return fault_set(why, "the node is draining");
    if (!running->is_ready || socket_turn_now() != TURN_OURS)
        return fault_set(why, "the node is not ready yet; wait, or restart it");
    return true;
}

bool service_upgrade(service *running, upgrade_done *done, void *context, fault *why) {
    if (!may_upgrade(running, why)) {
        log_warning("upgrade refused: %s", why->text);
        return false;
    }
    if (!program_can_be_replaced(why) ||
        !successor_start(&running->after, running->program_path, running->hooks.role,
                         running->upgrade_timeout_ms, why)) {
        report_failure(running, span_of(why->text));
        return false;
    }
    log_info("upgrading: started %s as process %d", running->program_path, running->after.child);
    running->done = done;
    running->done_context = context;
    running->owes_reload = running->owes_reopen = false;
    return true;
}

static void retire(service *running) {
    const successor *after = &running->after;
    char state[32];
    snprintf(state, sizeof state, "MAINPID=%d", after->pid);
    systemd_notify(state);
    for (span rest = buffer_span(&after->printed); rest.size > 0;) {
        span line = span_cut(&rest, '\n');
        log_warning("the new process printed: %.*s", SPAN_ARG(line));
    }
    log_info("upgraded: process %d, version %s, has taken over; process %d is draining", after->pid,
             after->version, getpid());
    if (running->owes_reload)
        kill(after->pid, SIGHUP);
    if (running->owes_reopen)
        kill(after->pid, SIGUSR1);
    running->is_stopping = true;
    running->hooks.retire(running->hooks.context);
}

static void on_settled(successor *after) {
    service *running = CONTAINER_OF(after, service, after);
    upgrade_outcome outcome = {.pid = after->pid, .version = after->version};
    if (after->phase == SUCCESSOR_IN_CHARGE) {
        retire(running);
    } else {
        report_failure(running, buffer_span(&after->failure));
        outcome.failure = buffer_text(&after->failure);
        if (running->owes_reload && !running->is_stopping)
            running->hooks.reload(running->hooks.context);
    }
    upgrade_done *done = running->done;
    running->done = NULL;
    if (done)
        done(running->done_context, &outcome);
}

/* systemd learns of a process's end only as its parent, which it becomes when this one exits. So
 * that it can restart the node, this one then leaves the exit status to it, and drains no longer.
 */
static bool on_crashed(successor *after) {
    log_error("process %d, which took over from this one, has failed", after->pid);
    if (!systemd_is_listening())
        return true;
    log_stop();
    _exit(EXIT_FAILED);
}

static void on_took_over(loop_task *task) {
    if (CONTAINER_OF(task, service, took_over)->is_ready)
        systemd_notify("READY=1");
}

static void stop(service *running) {
    if (running->was_told_to_stop) {
        log_warning("told to stop a second time: exiting without waiting");
        log_stop();
        _exit(EXIT_FAILED);
    }
    running->was_told_to_stop = true;
    if (socket_turn_now() == TURN_NOT_YET) {
        fault why;
        fault_set(&why, "it was told to stop");
        service_fail(running, &why);
    }
    if (running->after.phase != SUCCESSOR_IN_CHARGE)
        running->hooks.stop(running->hooks.context);
}

static void on_signal(void *context, int number) {
    service *running = context;
    const service_hooks *hooks = &running->hooks;
    fault logged;
    if (number == SIGHUP) {
        running->owes_reload = service_report_upgrade(running).is_under_way;
        if (!running->is_stopping && !running->owes_reload)
            hooks->reload(hooks->context);
    } else if (number == SIGUSR1) {
        running->owes_reopen = true;
        if (hooks->reopen_logs)
            hooks->reopen_logs(hooks->context);
    } else if (number == SIGUSR2) {
        service_upgrade(running, NULL, NULL, &logged);
    } else if (number == SIGTERM || number == SIGINT || number == SIGQUIT) {
        stop(running);
    } else {
        log_limited(LOG_WARNING, "ignoring signal %d (%s), which means nothing to a node", number,
                    strsignal(number));
    }
}

static void raise_descriptor_limit(void) {
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

void service_fill_standard_descriptors(void) {
    /* Read-only, so that a command whose output goes nowhere still fails. */
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDONLY) != fd)
            _exit(EXIT_FAILED);
}

/* PR_SET_DUMPABLE would also do, but hides the process from its own user's monitors and perf. */
void service_forbid_core_dumps(void) {
    /* Linux ignores this limit for a core_pattern that is a pipe, unless it is exactly 1. */
    setrlimit(RLIMIT_CORE, &(struct rlimit){1, 1});

    /* Where a dump is made all the same, as under a hard limit of 0, it then holds no memory. */
    int filter = open("/proc/self/coredump_filter", O_WRONLY | O_CLOEXEC);
    if (filter < 0 || !file_write_all(filter, SPAN("0")))
        prctl(PR_SET_DUMPABLE, 0, 0, 0, 0);
    if (filter >= 0)
        close(filter);
}

void service_prepare(void) {
    signals_hold();
    kept_files_begin();
}

service *service_begin(event_loop *loop, const node_options *options, const service_hooks *hooks) {
    raise_descriptor_limit();
    service *running = NEW(service);
    *running = (service){
        .hooks = *hooks,
        .before = {.committed = &running->took_over},
        .after = {.parts = &running->parts, .settled = on_settled, .crashed = on_crashed}};
    task_init(&running->took_over, loop, on_took_over);
    successor_init(&running->after, loop);
    service_configure(running, options);

    systemd_inherit_sockets();
    fault why;
    if (!predecessor_open(&running->before, loop, hooks->role, &why)) {
        service_fail(running, &why);
        _exit(EXIT_FAILED);
    }
    const char *inherited_path = running->before.program_path;
    running->program_path = inherited_path ? memory_copy_text(inherited_path) : program_own_path();
    log_start();
    running->signals = signals_watch(loop, on_signal, running);
    return running;
}

void service_configure(service *running, const node_options *options) {
    log_set_level(options->log_level);
    running->upgrade_timeout_ms = options->upgrade_timeout_ms;
}

void service_ready(service *running) {
    running->is_ready = true;
    inherited_fds_close();
    if (socket_turn_now() == TURN_NOT_YET)
        predecessor_tell_ready(&running->before);
    else
        systemd_notify("READY=1");
}

void service_fail(service *running, const fault *why) {
    log_error("%s", why->text);
    if (socket_turn_now() != TURN_NOT_YET)
        return;
    log_stop();
    predecessor_tell_failure(&running->before, why);
    _exit(EXIT_FAILED);
}

void service_stopping(service *running) {
    if (!running->is_stopping)
        systemd_notify("STOPPING=1");
    running->is_stopping = true;
    successor_abandon(&running->after, "the node was told to stop");
}

void service_finish_upgrade(service *running) {
    successor_abandon(&running->after, "the node has stopped");
    successor_await_end(&running->after);
}

void service_end(service *running) {
    signals_unwatch(running->signals);
    successor_close(&running->after);
    predecessor_close(&running->before);
    task_cancel(&running->took_over);
    buffer_free(&running->last_failure);
    free(running->parts.items);
    free(running->program_path);
    free(running);
    log_stop();
}

static bool become_user(const node_options *options, fault *why) {
    const struct passwd *user = options->user ? getpwnam(options->user) : NULL;
    const struct group *group = options->group ? getgrnam(options->group) : NULL;
    if ((options->user && !user) || (options->group && !group))
        return fault_set(why, "the user or group of the config no longer exists");
    uid_t uid = user ? user->pw_uid : geteuid();
    gid_t gid = group ? group->gr_gid : user ? user->pw_gid : getegid();
    if (uid == geteuid() && gid == getegid())
        return true;

    kept_files_open();
    if ((user ? initgroups(options->user, gid) : setgroups(1, &gid)) != 0 || setgid(gid) != 0 ||
        setuid(uid) != 0)
        return fault_set_errno(why, "cannot become %s (start as root, or remove user and group)",
                               user ? options->user : options->group);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    return true;
}

bool service_drop_privileges(const node_options *options, fault *why) {
    bool has_dropped = become_user(options, why);
    kept_files_settle();
    return has_dropped;
}

void service_add_part(service *running, const handover_part *part) {
    ARRAY_APPEND(running->parts, *part);
}

bool service_is_successor(const service *running) {
    return running->before.program_path && socket_turn_now() == TURN_NOT_YET;
}

bool service_inherit(service *running, const char *name, buffer *state, int *fd) {
    int given_fd = -1;
    bool is_given = service_is_successor(running) &&
                    predecessor_fetch(&running->before, name, state, &given_fd);
    if (fd)
        *fd = given_fd;
    else if (given_fd >= 0)
        close(given_fd);
    return is_given;
}

upgrade_report service_report_upgrade(const service *running) {
    successor_phase phase = running->after.phase;
    return (upgrade_report){.is_under_way =
                                phase == SUCCESSOR_STARTING || phase == SUCCESSOR_ENDING,
                            .last_failure = buffer_span(&running->last_failure)};
}
