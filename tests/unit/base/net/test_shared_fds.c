#include "base/net/shared_fds.h"

#include "base/net/socket.h"
#include "tests/unit/base/net/udp_peer.h"
#include "tests/unit/unit.h"

#include <unistd.h>

/* Inherits a TCP socket that is bound but does not listen, and tells whether it can be taken. */
static bool bound_socket_is_taken(bool is_activated) {
    address at = loopback_address("127.0.0.1", 0);
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    REQUIRE(fd >= 0 && bind(fd, &at.any, address_size(&at)) == 0);
    at = socket_local_address(fd);
    inherited_fd_add(fd, is_activated);
    int taken = inherited_socket_take(SOCK_STREAM, &at);
    inherited_fds_close();
    return taken >= 0 && close(taken) == 0;
}

TEST(test_socket_on_which_the_predecessor_does_not_listen_yet_is_inherited) {
    CU_ASSERT_TRUE(bound_socket_is_taken(false));
}

TEST(test_socket_from_systemd_must_listen) {
    CU_ASSERT_FALSE(bound_socket_is_taken(true));
}
