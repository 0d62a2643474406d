#include "proxy/quic/port_holder.h"

#include "base/quic/relay_message.h"

#include <poll.h>
#include <unistd.h>

enum { ANSWER_WAIT_MS = 500 };

/* Linux takes a wildcard address for loopback when it is connected to. */
static bool greet(int fd, const address *at, quic_greeting *welcome) {
    quic_relay_bytes message;
    span greeting = quic_greeting_write(&message, &(quic_greeting){.type = QUIC_RELAY_GREETING});
    if (connect(fd, &at->any, address_size(at)) != 0 ||
        send(fd, greeting.data, greeting.size, 0) < 0 ||
        poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, ANSWER_WAIT_MS) != 1)
        return false;
    ssize_t size = recv(fd, message.bytes, sizeof message.bytes, MSG_DONTWAIT);
    return size > 0 && quic_greeting_read(span_make(message.bytes, (size_t)size), welcome) &&
           welcome->type == QUIC_RELAY_WELCOME;
}

bool quic_port_holder_is_leaving(const address *at) {
    int fd = socket(at->any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    quic_greeting welcome;
    bool is_leaving = greet(fd, at, &welcome) && !welcome.is_accepting;
    close(fd);
    return is_leaving;
}
