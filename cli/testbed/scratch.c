#include "cli/testbed/scratch.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

static void remove_folder(const char *path) {
    DIR *folder = opendir(path);
    if (!folder)
        return;
    for (const struct dirent *entry; (entry = readdir(folder));)
        unlinkat(dirfd(folder), entry->d_name, 0);
    closedir(folder);
    rmdir(path);
}

/* In a session of its own, so that a signal to its parent's whole group spares it. */
static _Noreturn void run_cleaner(const char *path, int lifeline_fd) {
    setsid();
    prctl(PR_SET_NAME, "tlsfarm-janitor");
    char nothing;
    while (read(lifeline_fd, &nothing, 1) < 0 && errno == EINTR)
        continue;
    remove_folder(path);
    _exit(0);
}

static bool start_cleaner(scratch *folder) {
    int lifeline[2];
    if (pipe2(lifeline, O_CLOEXEC) != 0)
        return false;
    pid_t pid = fork();
    if (pid == 0) {
        close(lifeline[1]);
        run_cleaner(folder->path, lifeline[0]);
    }
    close(lifeline[0]);
    if (pid < 0) {
        close(lifeline[1]);
        return false;
    }
    folder->cleaner = pid;
    folder->lifeline_fd = lifeline[1];
    return true;
}

bool scratch_open(scratch *folder, fault *why) {
    const char *parent = getenv("TMPDIR");
    if (!parent || !*parent)
        parent = "/tmp";
    char pattern[PATH_MAX];
    snprintf(pattern, sizeof pattern, "%s/tlsfarm-XXXXXX", parent);
    if (!mkdtemp(pattern))
        return fault_set_errno(why, "cannot make a folder in %s (TMPDIR picks another)", parent);
    if (realpath(pattern, folder->path) && start_cleaner(folder))
        return true;
    fault_set_errno(why, "cannot look after %s", pattern);
    rmdir(pattern);
    return false;
}

void scratch_close(scratch *folder) {
    if (folder->cleaner == 0)
        return;
    close(folder->lifeline_fd);
    waitpid(folder->cleaner, NULL, 0);
    remove_folder(folder->path); /* in case someone killed the cleaner process */
    folder->cleaner = 0;
}
