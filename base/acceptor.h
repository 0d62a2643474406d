/* Takes connections from a listening socket. When descriptors run out it closes the newcomers, so
 * that they fail at once and the loop does not spin, and carries on when some are free again. */
#pragma once

#include "base/address.h"
#include "base/loop.h"

typedef struct acceptor acceptor;

/* Takes over `fd`. `peer` is no address on a unix socket. Must not close the acceptor. */
typedef void acceptor_function(acceptor *self, int fd, const address *peer);

struct acceptor {
    watch socket;
    task work;
    timer retry;
    acceptor_function *accepted;
    int spare_fd;
};

/* Takes over `listen_fd`. */
void acceptor_open(acceptor *door, loop *events, int listen_fd, acceptor_function *accepted);

/* Hands over the connections that already wait, as a drain should before it closes. */
void acceptor_take_waiting(acceptor *door);
void acceptor_close(acceptor *door);
