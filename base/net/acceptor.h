/* Takes connections from a listening socket. When descriptors run out it closes new arrivals, so
 * that they fail at once and the loop does not spin, and carries on when some are free again.
 *
 * The socket passes to a successor in an upgrade. An acceptor waits for this process's turn, and
 * closes itself when that is over; see shared_fds.h. */
#pragma once

#include "base/event/loop.h"
#include "base/net/shared_fds.h"

typedef struct acceptor acceptor;

/* Takes over `fd`. `peer` is no address on a unix socket. Must not close the acceptor. */
typedef void acceptor_function(acceptor *self, int fd, const address *peer);

struct acceptor {
    watch socket;
    loop_task task;
    loop_timer retry;
    acceptor_function *accepted;
    int spare_fd;
    offered_fd offer;
    bool is_steered, is_paused;
};

/* Takes over `listen_fd`. */
void acceptor_open(acceptor *listener, event_loop *loop, int listen_fd,
                   acceptor_function *accepted);

/* From now on its owner says when it accepts, whoever has the turn. */
void acceptor_steer(acceptor *listener, bool is_paused);

/* Hands over the connections that already wait, as a drain should before it closes. */
void acceptor_take_waiting(acceptor *listener);
void acceptor_close(acceptor *listener);
