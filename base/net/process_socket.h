/* A unix socket that is found by the id of the process that listens on it. Like a signal it needs
 * no config and no file, but it can carry an answer. Its name is abstract (unix(7)), and so has no
 * permissions: each end checks who the other is. */
#pragma once

#include "base/core/fault.h"

#include <sys/types.h>

/* Each returns a non-blocking descriptor, or -1 with the cause. */
MUST_USE int process_socket_listen(fault *why);
MUST_USE int process_socket_connect(pid_t pid, fault *why);

/* Whether the peer of an accepted connection is root or this process's own user, and so could have
 * sent it a signal. */
bool process_socket_peer_may_signal(int fd);
