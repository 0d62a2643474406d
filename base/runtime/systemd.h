/* systemd's two protocols: sockets that it opens for a service, and what a service tells it. Both
 * do nothing elsewhere. Main thread. */
#pragma once

#include "base/core/compiler.h"

/* Inherits the sockets of sd_listen_fds(3); see shared_fds.h. Call it before starting a thread. */
void systemd_inherit_sockets(void);

bool systemd_is_listening(void);

/* sd_notify(3): "READY=1", "STOPPING=1" or "MAINPID=...". */
void systemd_notify(const char *state);
