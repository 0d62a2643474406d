/* Starts other programs while threads close descriptors.
 *
 * For a moment a child has a copy of every descriptor. A socket that is closed in that moment stays
 * in its epoll set, and would go on reporting to an owner that has been freed. */
#pragma once

#include "base/core/compiler.h"

#include <spawn.h>

/* posix_spawn, after which the child has no descriptor from `first_closed_fd` up. It adds that to
 * `files`. Any thread. */
MUST_USE int spawn_program(pid_t *child, const char *path, posix_spawn_file_actions_t *files,
                           int first_closed_fd, const posix_spawnattr_t *attributes,
                           char *const *arguments, char *const *environment);

/* Closes `fd` and returns true, unless a child may have a copy of it. */
MUST_USE bool close_unless_spawning(int fd);
