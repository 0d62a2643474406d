/* Takes connections from a listening socket. When descriptors run out it closes new arrivals, so
 * that they fail at once and the loop does not spin, and carries on when some are free again. */
#pragma once

#include "base/event/loop.h"
#include "base/net/address.h"

typedef struct acceptor acceptor;

/* Takes over `fd`. `peer` is no address on a unix socket. Must not close the acceptor. */
typedef void acceptor_function(acceptor *self, int fd, const address *peer);

struct acceptor {
    watch socket;
    loop_task task;
    loop_timer retry;
    acceptor_function *accepted;
    int spare_fd;
};

/* Takes over `listen_fd`. */
void acceptor_open(acceptor *listener, event_loop *loop, int listen_fd,
                   acceptor_function *accepted);

/* Hands over the connections that already wait, as a drain should before it closes. */
void acceptor_take_waiting(acceptor *listener);
void acceptor_close(acceptor *listener);
