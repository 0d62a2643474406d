/* Lets two protocols share a TCP port. It holds each new connection until its first byte has come,
 * and then hands it on. Belongs to one loop. */
#pragma once

#include "base/event/loop.h"
#include "base/net/address.h"

/* The first byte of a connection that is for the node's role, and not for the communicator. No
 * version of the farm's protocol has this number. */
enum { ROLE_STREAM_MARK = 0xC1 };

/* Takes over `fd`. If `is_for_role` the mark has been read, and otherwise nothing has. */
typedef void port_sharing_function(void *context, int fd, const address *from, bool is_for_role);

typedef struct port_sharing {
    event_loop *loop;
    port_sharing_function *sorted;
    void *context;
    list waiting; /* oldest first */
    size_t waiting_count;
} port_sharing;

void port_sharing_init(port_sharing *port, event_loop *loop, port_sharing_function *sorted,
                       void *context);

/* Takes over `fd`. It is closed if it stays silent for 5 s, or while 1,024 later ones come. */
void port_sharing_add(port_sharing *port, int fd, const address *from);

/* Closes the connections that wait. Does nothing if `port` is all zero. */
void port_sharing_close(port_sharing *port);
