/* Carries connections into or out of a private network. A listening socket stays in the network
 * namespace that it was made in, so a process in another can accept from it. */
#pragma once

#include "base/net/address.h"
#include "cli/testbed/child.h"

/* Forks a process that relays whatever `listen_fd` accepts to `to`, in the caller's present
 * namespace. The descriptor stays the caller's. Call it while the process has one thread. */
MUST_USE bool gateway_start(child *process, int listen_fd, const address *to, fault *why);
