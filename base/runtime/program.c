#include "base/runtime/program.h"

#include "base/core/memory.h"
#include "base/runtime/handover.h"
#include "base/system/file.h"
#include "base/system/kept_files.h"
#include "base/system/spawn.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <sys/auxv.h>
#include <unistd.h>

enum { CHILD_CHANNEL_FD = KEPT_FILES_FIRST_FD - 1 };
#define ARGUMENT_BYTES_MAX (8 * MIB)

char *program_own_path(void) {
    const char *given = (const char *)getauxval(AT_EXECFN); /* NOLINT(performance-no-int-to-ptr) */
    if (given && !span_starts_with(span_of(given), SPAN("/dev/fd/")) &&
        !span_starts_with(span_of(given), SPAN("/proc/")))
        return memory_copy_text(given);
    char path[PATH_MAX];
    ssize_t size = readlink("/proc/self/exe", path, sizeof path);
    return memory_copy(path, size > 0 ? (size_t)size : 0);
}

/* These are a container's first process, and exit when their one child does. */
static bool is_child_of_container_init(void) {
    static const char *const inits[] = {"docker-init", "tini",      "tini-static",
                                        "dumb-init",   "catatonit", "podman-init"};
    buffer name = {0};
    fault ignored;
    bool is_child = false;
    if (getppid() == 1 && file_read("/proc/1/comm", KIB, &name, &ignored))
        for (size_t i = 0; i < COUNT_OF(inits); i++)
            is_child |= span_equal(span_trim(buffer_span(&name)), span_of(inits[i]));
    buffer_free(&name);
    return is_child;
}

bool program_can_be_replaced(fault *why) {
    return (getpid() != 1 && !is_child_of_container_init()) ||
           fault_set(why, "this is a container's main process (PID 1, or its init's child), so its "
                          "exit would end the successor too; start a new container instead");
}

/* `words` are each ended by a NUL. The list points into them. */
static char **split_words(const buffer *words) {
    char **entries = memory_zeroed(buffer_size(words) + 1, sizeof *entries);
    size_t count = 0;
    for (size_t at = words->start; at < words->end; at += strlen(words->block + at) + 1)
        entries[count++] = words->block + at;
    return entries;
}

static char **environment_with(char *first, char *second) {
    size_t count = 0;
    while (environ[count])
        count++;
    char **entries = memory_zeroed(count + 3, sizeof *entries);
    entries[0] = first;
    entries[1] = second;
    memcpy(entries + 2, environ, count * sizeof *entries);
    return entries;
}

/* Replaces each of `fds` with a copy above all the numbers that they will have in the child, so
 * that placing one cannot close another. The caller closes the copies. Returns 0 or an errno. */
static int place_kept_files(posix_spawn_file_actions_t *files, int *fds, int count) {
    int error = 0;
    for (int i = 0; i < count; i++) {
        fds[i] = fcntl(fds[i], F_DUPFD_CLOEXEC, KEPT_FILES_FIRST_FD + count);
        if (fds[i] < 0)
            error = errno;
        else
            posix_spawn_file_actions_adddup2(files, fds[i], KEPT_FILES_FIRST_FD + i);
    }
    return error;
}

/* A signal that comes before the successor has its handlers must wait for them, not end it. */
static int spawn(pid_t *child, const char *path, char **arguments, int channel_fd, int error_fd) {
    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_adddup2(&files, error_fd, STDERR_FILENO);
    posix_spawn_file_actions_adddup2(&files, channel_fd, CHILD_CHANNEL_FD);
    buffer kept_entry = {0};
    buffer_append(&kept_entry, SPAN(KEPT_FILES_VARIABLE "="));
    int kept[KEPT_FILES_MAX], kept_count = (int)kept_files_list(&kept_entry, kept);
    int error = place_kept_files(&files, kept, kept_count);

    sigset_t held;
    sigemptyset(&held);
    sigaddset(&held, SIGHUP);
    sigaddset(&held, SIGUSR1);
    sigaddset(&held, SIGUSR2);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &held);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK);

    char entry[64];
    snprintf(entry, sizeof entry, HANDOVER_VARIABLE "=%d", CHILD_CHANNEL_FD);
    char **environment = environment_with(entry, (char *)buffer_text(&kept_entry));
    if (error == 0)
        error = spawn_program(child, path, &files, KEPT_FILES_FIRST_FD + kept_count, &attributes,
                              arguments, environment);
    for (int i = 0; i < kept_count; i++)
        if (kept[i] >= 0)
            close(kept[i]);
    buffer_free(&kept_entry);
    free(environment);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&files);
    return error;
}

bool program_start(const char *path, int channel_fd, int error_fd, pid_t *child, fault *why) {
    buffer words = {0};
    bool is_started = file_read("/proc/self/cmdline", ARGUMENT_BYTES_MAX, &words, why);
    if (is_started) {
        buffer_text(&words);
        char **arguments = split_words(&words);
        int error = spawn(child, path, arguments, channel_fd, error_fd);
        is_started = error == 0 || fault_set(why, "cannot run %s: %s", path, strerror(error));
        free(arguments);
    }
    buffer_free(&words);
    return is_started;
}
