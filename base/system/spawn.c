#include "base/system/spawn.h"

#include <stdatomic.h>
#include <unistd.h>

static atomic_uint spawns_under_way, closes_under_way;

int spawn_program(pid_t *child, const char *path, posix_spawn_file_actions_t *files,
                  int first_closed_fd, const posix_spawnattr_t *attributes, char *const *arguments,
                  char *const *environment) {
    /* Close-on-exec would not do: posix_spawn may return before the kernel has acted on it. */
    posix_spawn_file_actions_addclosefrom_np(files, first_closed_fd);
    spawns_under_way++;
    while (closes_under_way > 0)
        usleep(100);
    int error = posix_spawn(child, path, files, attributes, arguments, environment);
    spawns_under_way--;
    return error;
}

bool close_unless_spawning(int fd) {
    closes_under_way++;
    bool is_safe = spawns_under_way == 0;
    if (is_safe)
        close(fd);
    closes_under_way--;
    return is_safe;
}
