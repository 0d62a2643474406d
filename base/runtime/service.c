#include "base/runtime/service.h"

#include "base/core/memory.h"
#include "base/system/file.h"

#include <fcntl.h>
#include <grp.h>
#include <pwd.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/un.h>
#include <unistd.h>

static const int taken_signals[] = {SIGHUP, SIGUSR1, SIGTERM, SIGINT};

struct service {
    uv_signal_t handles[COUNT_OF(taken_signals)];
    size_t open_handles;
    unsigned pending[COUNT_OF(taken_signals)]; /* how often each has come and not been acted on */
    loop_task task;
    service_hooks hooks;
    bool stopping;
};

static void service_act_on(service *running, int number) {
    const service_hooks *hooks = &running->hooks;
    if (number == SIGHUP || number == SIGUSR1) {
        void (*hook)(void *) = number == SIGHUP ? hooks->reload : hooks->reopen_logs;
        if (hook && !(running->stopping && number == SIGHUP))
            hook(hooks->context);
    } else if (running->stopping) {
        log_warning("told to stop a second time: exiting without waiting");
        log_stop();
        _exit(EXIT_FAILED);
    } else {
        running->stopping = true;
        hooks->stop(hooks->context);
    }
}

static void service_take_signals(loop_task *task) {
    service *running = CONTAINER_OF(task, service, task);
    for (size_t i = 0; i < COUNT_OF(taken_signals); i++)
        for (; running->pending[i] > 0; running->pending[i]--)
            service_act_on(running, taken_signals[i]);
}

static void service_signalled(uv_signal_t *handle, int number) {
    (void)number;
    service *running = handle->data;
    running->pending[handle - running->handles]++;
    task_defer(&running->task);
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

static void mask_held_signals(int how) {
    sigset_t held;
    sigemptyset(&held);
    sigaddset(&held, SIGHUP);
    sigaddset(&held, SIGUSR1);
    pthread_sigmask(how, &held, NULL);
}

void service_hold_signals(void) {
    mask_held_signals(SIG_BLOCK);
}

service *service_begin(event_loop *loop, const node_options *options, const service_hooks *hooks) {
    log_set_level(options->log_level);
    log_start();
    raise_descriptor_limit();
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);

    service *running = NEW(service);
    running->hooks = *hooks;
    task_init(&running->task, loop, service_take_signals);
    for (size_t i = 0; i < COUNT_OF(taken_signals); i++) {
        uv_signal_t *handle = &running->handles[running->open_handles++];
        ASSERT(uv_signal_init(loop_uv(loop), handle) == 0);
        handle->data = running;
        ASSERT(uv_signal_start(handle, service_signalled, taken_signals[i]) == 0);
    }
    mask_held_signals(SIG_UNBLOCK);
    return running;
}

static void service_handle_closed(uv_handle_t *handle) {
    service *running = handle->data;
    if (--running->open_handles == 0)
        free(running);
}

void service_end(service *running) {
    /* Closing restores the default action, by which a late signal would spoil a clean exit. */
    sigset_t late;
    sigemptyset(&late);
    for (size_t i = 0; i < COUNT_OF(taken_signals); i++)
        sigaddset(&late, taken_signals[i]);
    pthread_sigmask(SIG_BLOCK, &late, NULL);
    task_cancel(&running->task);
    for (size_t i = 0; i < COUNT_OF(taken_signals); i++)
        uv_close((uv_handle_t *)&running->handles[i], service_handle_closed);
    log_stop();
}

bool service_drop_privileges(const node_options *options, fault *why) {
    const struct passwd *user = options->user ? getpwnam(options->user) : NULL;
    const struct group *group = options->group ? getgrnam(options->group) : NULL;
    if ((options->user && !user) || (options->group && !group))
        return fault_set(why, "the user or group of the config no longer exists");
    uid_t uid = user ? user->pw_uid : geteuid();
    gid_t gid = group ? group->gr_gid : user ? user->pw_gid : getegid();
    if (uid == geteuid() && gid == getegid())
        return true;

    if ((user ? initgroups(options->user, gid) : setgroups(1, &gid)) != 0 || setgid(gid) != 0 ||
        setuid(uid) != 0)
        return fault_set_errno(why, "cannot become %s (start as root, or remove user and group)",
                               user ? options->user : options->group);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    return true;
}

void service_notify(const char *state) {
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un to = {.sun_family = AF_UNIX};
    size_t size = path ? strlen(path) : 0;
    if (size == 0 || size >= sizeof to.sun_path)
        return;
    memcpy(to.sun_path, path, size);
    if (path[0] == '@')
        to.sun_path[0] = '\0';
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0)
        return;
    sendto(fd, state, strlen(state), MSG_NOSIGNAL, (struct sockaddr *)&to,
           (socklen_t)(offsetof(struct sockaddr_un, sun_path) + size));
    close(fd);
}
