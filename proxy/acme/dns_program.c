#include "proxy/acme/dns_program.h"

#include "base/core/clock.h"
#include "base/core/units.h"
#include "base/system/spawn.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

enum { POLL_MS = 20, OUTPUT_KEPT = 300, READ_BYTES = 64 * 1024 };

typedef struct program_output {
    char text[OUTPUT_KEPT];
    size_t size;
} program_output;

/* In a process group of its own, with the signals that we block or ignore set back. Returns an
 * errno, or 0. */
static int spawn(pid_t *child, const char *const *arguments, int output_fd) {
    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_adddup2(&files, output_fd, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&files, output_fd, STDERR_FILENO);
    sigset_t none, all;
    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK |
                                              POSIX_SPAWN_SETSIGDEF);
    int error = spawn_program(child, arguments[0], &files, STDERR_FILENO + 1, &attributes,
                              (char *const *)arguments, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&files);
    return error;
}

/* Reads past what is kept, so that a full pipe cannot block the program. */
static void take_output(int fd, program_output *output) {
    char bytes[READ_BYTES];
    ssize_t size = read(fd, bytes, sizeof bytes);
    size_t kept = size > 0 ? MIN((size_t)size, OUTPUT_KEPT - output->size) : 0;
    memcpy(output->text + output->size, bytes, kept);
    output->size += kept;
}

static bool await_exit(acme_job *job, pid_t child, int output_fd, uint64_t limit_ms, fault *why) {
    uint64_t deadline_ms = clock_monotonic_ms() + limit_ms;
    program_output output = {0};
    int status = 0;
    pid_t ended;
    do {
        bool may_go_on = job_sleep(job, POLL_MS, why) && clock_monotonic_ms() < deadline_ms;
        ended = waitpid(child, &status, WNOHANG);
        take_output(output_fd, &output);
        if (ended == 0 && !may_go_on) {
            kill(-child, SIGKILL);
            kill(child, SIGKILL); /* it may have left its group */
            waitpid(child, &status, 0);
            return fault_set(why, "killed, since it did not end within %s (see dns_timeout)",
                             units_format_duration(limit_ms).text);
        }
    } while (ended == 0);
    if (ended < 0)
        return fault_set(why, "its exit status was lost");
    span printed = span_trim(span_make(output.text, output.size));
    if (WIFSIGNALED(status))
        return fault_set(why, "ended by signal %d: %.*s", WTERMSIG(status), SPAN_ARG(printed));
    return WEXITSTATUS(status) == 0 ||
           fault_set(why, "exit status %d: %.*s", WEXITSTATUS(status), SPAN_ARG(printed));
}

bool dns_program_run(acme_job *job, const acme_options *options, const char *action,
                     const char *name, const char *value, fault *why) {
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return fault_set_errno(why, "cannot run %s", options->dns_program);
    fcntl(ends[0], F_SETFL, O_NONBLOCK);
    const char *const arguments[] = {options->dns_program, action, name, value, NULL};
    pid_t child;
    int error = spawn(&child, arguments, ends[1]);
    close(ends[1]);
    bool done = error ? fault_set(why, "cannot run it: %s", strerror(error))
                      : await_exit(job, child, ends[0], options->dns_timeout_ms, why);
    close(ends[0]);
    return done || fault_prefix(why, "%s %s %s", options->dns_program, action, name);
}
