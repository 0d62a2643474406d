#include "tests/unit/base/net/udp_peer.h"

#include "base/net/socket.h"
#include "tests/unit/unit.h"

#include <unistd.h>

address loopback_address(const char *host, uint16_t port) {
    address at;
    REQUIRE(address_from_host(&at, span_of(host), port));
    return at;
}

udp_peer udp_peer_open(const char *host) {
    address at = loopback_address(host, 0);
    int fd = socket(at.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    REQUIRE(fd >= 0 && bind(fd, &at.any, address_size(&at)) == 0);
    return (udp_peer){.fd = fd, .at = socket_local_address(fd)};
}

void udp_peer_close(udp_peer *peer) {
    close(peer->fd);
}

void udp_peer_send(const udp_peer *peer, const address *to, span datagram) {
    REQUIRE(sendto(peer->fd, datagram.data, datagram.size, 0, &to->any, address_size(to)) >= 0);
}

span udp_peer_take(udp_peer *peer) {
    socklen_t from_size = sizeof peer->heard_from;
    ssize_t size =
        recvfrom(peer->fd, peer->heard, sizeof peer->heard, 0, &peer->heard_from.any, &from_size);
    return span_make(peer->heard, size > 0 ? (size_t)size : 0);
}

static void turn_end(loop_timer *timer) {
    loop_stop(timer->loop);
}

void loop_settle(event_loop *loop) {
    loop_timer timer;
    timer_init(&timer, loop, turn_end);
    for (int turn = 0; turn < 6; turn++) {
        timer_set(&timer, 1);
        loop_run(loop);
    }
}
