#include "cli/testbed/child.h"

#include "base/core/clock.h"
#include "base/core/span.h"
#include "cli/terminal/interrupt.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

enum { EXIT_CANNOT_RUN = 127, END_POLL_MS = 5 };

/* Like fork(). The child has a process group of its own, so that Ctrl-C reaches only its parent,
 * which ends things in order. */
static pid_t fork_dependent(void) {
    pid_t parent = getpid(), pid = fork();
    if (pid != 0)
        return pid;
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent)
        _exit(EXIT_CANNOT_RUN);
    setpgid(0, 0);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    return 0;
}

/* Other threads may have held locks at the fork, so this makes system calls only. */
static _Noreturn void become(const child_plan *plan, int lifeline_fd, int log_fd) {
    /* PR_SET_PDEATHSIG would not reach a successor, but that inherits stdin and the process group.
     * The pipe's end is an input event, whose signal is made SIGKILL. */
    fcntl(lifeline_fd, F_SETOWN, -getpid());
    fcntl(lifeline_fd, F_SETSIG, SIGKILL);
    fcntl(lifeline_fd, F_SETFL, O_ASYNC);
    if (dup2(lifeline_fd, STDIN_FILENO) >= 0 && dup2(log_fd, STDOUT_FILENO) >= 0 &&
        dup2(log_fd, STDERR_FILENO) >= 0 &&
        (plan->network_fd < 0 || setns(plan->network_fd, CLONE_NEWNET) == 0))
        execv(plan->words[0], (char *const *)plan->words);
    _exit(EXIT_CANNOT_RUN);
}

static bool adopt(child *process, pid_t pid, fault *why) {
    *process = (child){.pid = MAX(pid, 0)};
    return pid > 0 || fault_set_errno(why, "cannot start a process");
}

bool child_start(child *process, const child_plan *plan, fault *why) {
    int log_fd = open(plan->log_path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    if (log_fd < 0)
        return fault_set_errno(why, "cannot write %s", plan->log_path);
    child_kill(process);
    int lifeline[2];
    bool started = pipe2(lifeline, O_CLOEXEC) == 0 || fault_set_errno(why, "cannot make a pipe");
    if (started) {
        prctl(PR_SET_CHILD_SUBREAPER, 1);
        pid_t pid = fork_dependent();
        if (pid == 0)
            become(plan, lifeline[0], log_fd);
        started = adopt(process, pid, why);
        process->lifeline_fd = lifeline[1];
        close(lifeline[0]);
    }
    close(log_fd);
    return started;
}

bool child_fork(child *process, void (*run)(void *context), void *context, fault *why) {
    pid_t pid = fork_dependent();
    if (pid == 0) {
        run(context);
        _exit(0);
    }
    return adopt(process, pid, why);
}

void child_follow(child *process, pid_t successor) {
    process->pid = successor;
}

bool child_is_running(child *process) {
    if (process->pid != 0 && waitpid(process->pid, &process->status, WNOHANG) != 0)
        process->pid = 0;
    return process->pid != 0;
}

void child_signal(const child *process, int signal_number) {
    if (process->pid != 0)
        kill(process->pid, signal_number);
}

bool child_await_end(child *process, uint64_t timeout_ms) {
    uint64_t deadline_ms = clock_monotonic_ms() + timeout_ms;
    while (child_is_running(process))
        if (clock_monotonic_ms() >= deadline_ms || !interrupt_sleep(END_POLL_MS))
            return false;
    return true;
}

void child_kill(child *process) {
    if (process->lifeline_fd != 0)
        close(process->lifeline_fd);
    process->lifeline_fd = 0;
    if (process->pid != 0) {
        kill(process->pid, SIGKILL);
        waitpid(process->pid, &process->status, 0);
        process->pid = 0;
    }
}

static span read_last_line(const char *path, char *room, size_t room_size) {
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return SPAN("");
    off_t start = lseek(fd, 0, SEEK_END) - (off_t)room_size;
    ssize_t size = pread(fd, room, room_size, MAX(start, 0));
    close(fd);

    span rest = span_trim(span_make(room, (size_t)MAX(size, 0))), line = rest;
    while (rest.size > 0)
        line = span_cut(&rest, '\n');
    return line;
}

bool child_describe_end(const child *process, const char *name, const char *log_path, fault *why) {
    char room[400];
    span line = read_last_line(log_path, room, sizeof room);
    bool signalled = WIFSIGNALED(process->status);
    return fault_set(why, "%s ended with %s %d%s%.*s", name, signalled ? "signal" : "status",
                     signalled ? WTERMSIG(process->status) : WEXITSTATUS(process->status),
                     line.size > 0 ? "; its log ends: " : "", SPAN_ARG(line));
}
