/* Drives a communicator on a loop: its UDP and TCP sockets, its timer and the names that it joins
 * through. Belongs to the loop's thread, though it may be opened and closed while that is idle. */
#pragma once

#include "base/event/loop.h"
#include "communicator/communicator.h"

typedef struct transport transport;

/* The layer above. These call communicator_receive, communicator_accept and communicator_run. */
typedef struct transport_user {
    void (*receive)(void *context, const arrival *received, uint64_t now_ms);
    stream *(*accept)(void *context, const address *from, uint64_t now_ms);
    uint64_t (*run)(void *context, uint64_t now_ms);
    void *context;
} transport_user;

/* Takes over a connection that began with ROLE_STREAM_MARK; see port_sharing.h. */
typedef void transport_role_function(void *context, int fd, const address *from);

typedef struct transport_settings {
    address listen, group;
    size_t receive_buffer_bytes;
    const endpoint *join;
    size_t join_count;
    transport_user user;
} transport_settings;

/* Binds. Keeps no pointer into `settings` but the context. */
MUST_USE transport *transport_open(event_loop *loop, const transport_settings *settings,
                                   fault *why);

/* For the communicator's settings. */
communicator_ports transport_ports(transport *driver);

/* With `for_role`, which gets the user's context, the TCP port is shared. It may be NULL. */
void transport_start(transport *driver, communicator *node, transport_role_function *for_role);

/* Schedules a turn: reading input, running the layer above and sending its output. */
void transport_wake(transport *driver);

/* Passes up the datagrams that are known to be waiting, ahead of the turn that would. */
void transport_receive(transport *driver);

/* Takes a turn now, without looking for input, so that what was published leaves at once. */
void transport_flush(transport *driver);

/* While paused it leaves its sockets to another process, and to the farm this node is silent. */
void transport_pause(transport *driver, bool is_paused);

/* Says farewell unless it is paused, closes the sockets and destroys the streams, which their users
 * must have closed. */
void transport_close(transport *driver);
