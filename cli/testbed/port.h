/* Finds a free loopback port and keeps it for a child, also while that child is down. */
#pragma once

#include "base/core/fault.h"

/* All zero is no reservation. */
typedef struct reserved_port {
    uint16_t number;
    int fd; /* bound and not listening: only a server that sets SO_REUSEADDR can join it */
} reserved_port;

/* Takes `preferred` or one soon after it; with those taken, or `preferred` 0, any. The port is free
 * for UDP too. */
MUST_USE bool port_reserve(reserved_port *port, uint16_t preferred, fault *why);
void port_release(reserved_port *port);
