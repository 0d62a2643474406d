#include "cli/testbed/port.h"

#include "base/net/socket.h"

#include <unistd.h>

enum { PREFERRED_TRIES = 10, ALL_TRIES = 100 };

static int bind_loopback(int type, uint16_t number) {
    address at = {.v4 = {.sin_family = AF_INET,
                         .sin_port = htons(number),
                         .sin_addr = {htonl(INADDR_LOOPBACK)}}};
    int fd = socket(AF_INET, type | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd >= 0 && bind(fd, &at.any, address_size(&at)) != 0) {
        close(fd);
        return -1;
    }
    return fd;
}

static bool try_port(reserved_port *port, uint16_t number) {
    int fd = bind_loopback(SOCK_STREAM, number);
    if (fd < 0)
        return false;
    address bound = socket_local_address(fd);
    int datagram_fd = bind_loopback(SOCK_DGRAM, address_port(&bound));
    if (datagram_fd < 0) {
        close(fd);
        return false;
    }
    close(datagram_fd);

    /* Set after the bind, so that the bind fails if the port is already in use. */
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    *port = (reserved_port){address_port(&bound), fd};
    return true;
}

bool port_reserve(reserved_port *port, uint16_t preferred, fault *why) {
    for (unsigned i = 0; i < ALL_TRIES; i++)
        if (try_port(port, preferred && i < PREFERRED_TRIES ? (uint16_t)(preferred + i) : 0))
            return true;
    return fault_set_errno(why, "cannot find a free port on 127.0.0.1");
}

void port_release(reserved_port *port) {
    if (port->number != 0)
        close(port->fd);
    *port = (reserved_port){0};
}
