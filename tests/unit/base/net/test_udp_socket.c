#include "base/net/udp_group.h"

#include "tests/unit/base/net/udp_peer.h"
#include "tests/unit/unit.h"

#include <unistd.h>

/* A socket that notes each datagram, followed by a comma, and sends it back. */
typedef struct echo {
    event_loop *loop;
    udp_buffers *buffers;
    udp_socket sock;
    buffer heard;
} echo;

static void echo_received(udp_socket *sock, const udp_ends *ends, span datagram) {
    buffer_printf(&((echo *)sock->context)->heard, "%.*s,", SPAN_ARG(datagram));
    udp_socket_send_one(sock, ends, SPAN("re:"), datagram);
}

static void echo_open(echo *self, const char *host) {
    static const udp_receiver receiver = {.received = echo_received};
    *self = (echo){loop_create(), udp_buffers_create(), .heard = {0}};
    address at = loopback_address(host, 0);
    int fd;
    fault why;
    REQUIRE(udp_bind_shared(&at, &fd, 1, &why));
    udp_socket_open(&self->sock, self->loop, fd);
    self->sock.context = self;
    REQUIRE(udp_socket_start_reading(&self->sock, self->buffers, &receiver));
}

static void echo_close(echo *self) {
    udp_socket_close(&self->sock);
    udp_buffers_free(self->buffers);
    buffer_free(&self->heard);
    loop_destroy(self->loop);
}

static udp_burst burst_of_three(const address *to) {
    udp_burst burst = {.ends.peer = *to, .prefix = SPAN(">")};
    REQUIRE(udp_burst_add(&burst, SPAN("one")) && udp_burst_add(&burst, SPAN("two")) &&
            udp_burst_add(&burst, SPAN("3")));
    return burst;
}

static void check_three_arrived(udp_peer *peer) {
    CHECK_SPAN(udp_peer_take(peer), ">one");
    CHECK_SPAN(udp_peer_take(peer), ">two");
    CHECK_SPAN(udp_peer_take(peer), ">3");
    CHECK_SPAN(udp_peer_take(peer), "");
}

TEST(test_wildcard_socket_replies_from_the_address_that_was_asked) {
    const char *const cases[][3] = {{"0.0.0.0", "127.0.0.1", "127.0.0.7"}, {"::", "::1", "::1"}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        echo server;
        echo_open(&server, cases[i][0]);
        udp_peer client = udp_peer_open(cases[i][1]);
        address asked = loopback_address(cases[i][2], address_port(&server.sock.bound));
        udp_peer_send(&client, &asked, SPAN(""));
        udp_peer_send(&client, &asked, SPAN("hi"));
        loop_settle(server.loop);
        CHECK_SPAN(udp_peer_take(&client), "re:hi");
        CU_ASSERT(address_equal(&client.heard_from, &asked));
        udp_peer_close(&client);
        echo_close(&server);
    }
}

TEST(test_burst_arrives_as_its_datagrams_with_gso_without_and_where_it_fails) {
    echo server;
    echo_open(&server, "127.0.0.1");
    udp_peer client = udp_peer_open("127.0.0.1");
    for (int round = 0; round < 3; round++) {
        server.sock.has_gso = round != 1;
        if (round == 2) /* the kernel refuses GSO without checksums */
            setsockopt(server.sock.fd, SOL_SOCKET, SO_NO_CHECK, &(int){1}, sizeof(int));
        udp_burst burst = burst_of_three(&client.at);
        udp_socket_send(&server.sock, &burst);
        check_three_arrived(&client);
    }
    udp_peer_close(&client);
    echo_close(&server);
}

TEST(test_datagrams_that_gro_has_joined_are_received_one_by_one) {
    echo sender, receiver;
    echo_open(&sender, "127.0.0.1");
    echo_open(&receiver, "127.0.0.1");
    udp_burst burst = burst_of_three(&receiver.sock.bound);
    udp_socket_send(&sender.sock, &burst);
    loop_settle(receiver.loop);
    CHECK_SPAN(buffer_span(&receiver.heard), ">one,>two,>3,");
    echo_close(&sender);
    echo_close(&receiver);
}

TEST(test_more_datagrams_than_one_batch_are_all_read) {
    echo server;
    echo_open(&server, "127.0.0.1");
    udp_peer client = udp_peer_open("127.0.0.1");
    for (int i = 0; i < 50; i++)
        udp_peer_send(&client, &server.sock.bound, SPAN("x"));
    loop_settle(server.loop);
    CU_ASSERT_EQUAL(buffer_size(&server.heard), 100);
    udp_peer_close(&client);
    echo_close(&server);
}

TEST(test_only_a_busy_socket_pauses_and_it_loses_nothing) {
    echo server;
    echo_open(&server, "127.0.0.1");
    udp_peer client = udp_peer_open("127.0.0.1");
    server.sock.arrival_gap_us = UDP_LONGEST_PAUSE_US;
    udp_socket_pause_reading(&server.sock, UINT64_MAX);
    CU_ASSERT_FALSE(server.sock.is_paused);
    for (size_t round = 1; round <= 3; round++) {
        server.sock.arrival_gap_us = 10;
        udp_socket_pause_reading(&server.sock, UINT64_MAX);
        CU_ASSERT(server.sock.is_paused);
        udp_peer_send(&client, &server.sock.bound, SPAN("x"));
        for (int tries = 0; tries < 1000 && buffer_size(&server.heard) < 2 * round; tries++) {
            usleep(UDP_LONGEST_PAUSE_US);
            loop_settle(server.loop);
        }
        CU_ASSERT_FALSE(server.sock.is_paused);
    }
    udp_peer_send(&client, &server.sock.bound, SPAN("y"));
    loop_settle(server.loop);
    CHECK_SPAN(buffer_span(&server.heard), "x,x,x,y,");
    udp_peer_close(&client);
    echo_close(&server);
}

TEST(test_burst_takes_only_what_one_call_can_send) {
    static const char bytes[1400];
    udp_burst burst = burst_of_three(&(address){0});
    CU_ASSERT_FALSE(udp_burst_add(&burst, SPAN("4"))); /* after a shorter one */
    burst.count = 1;
    CU_ASSERT_FALSE(udp_burst_add(&burst, SPAN("longer")));
    while (udp_burst_add(&burst, SPAN("six")))
        continue;
    CU_ASSERT_EQUAL(burst.count, UDP_BURST_DATAGRAMS);
    burst.count = 0;
    while (udp_burst_add(&burst, span_make(bytes, sizeof bytes)))
        continue;
    CU_ASSERT_EQUAL(burst.count, UDP_BURST_BYTES / (sizeof bytes + 1));
}

static void note_unblocked(loop_task *task) {
    task->run = NULL;
}

/* Loopback never fills a UDP socket. A unix one does fill, and ignores the address. */
TEST(test_full_socket_keeps_a_bounded_backlog_and_sends_it_in_order) {
    int fds[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0, fds) == 0);
    event_loop *loop = loop_create();
    udp_socket sock;
    udp_socket_open(&sock, loop, fds[0]);
    loop_task unblocked;
    task_init(&unblocked, loop, note_unblocked);
    sock.unblocked = &unblocked;

    uint32_t datagram[2500], sent = 3 * UDP_BACKLOG_BYTES / sizeof datagram, received = 0;
    memset(datagram, 0, sizeof datagram);
    for (; datagram[0] < sent; datagram[0]++)
        udp_socket_send_one(&sock, &(udp_ends){0}, SPAN(""), span_make(datagram, sizeof datagram));
    CU_ASSERT(udp_socket_is_blocked(&sock) && sock.backlog_bytes <= UDP_BACKLOG_BYTES);
    for (int round = 0; round < 100 && unblocked.run; round++) {
        loop_settle(loop);
        while (recv(fds[1], datagram, sizeof datagram, 0) > 0)
            CU_ASSERT_EQUAL(datagram[0], received++);
    }
    CU_ASSERT(!unblocked.run && !udp_socket_is_blocked(&sock));
    CU_ASSERT(received > UDP_BACKLOG_BYTES / sizeof datagram && received < sent);
    udp_socket_close(&sock);
    close(fds[1]);
    loop_destroy(loop);
}

TEST(test_port_that_is_in_use_is_refused_though_its_sockets_share_it) {
    address at = loopback_address("127.0.0.1", 0);
    udp_group first, second;
    fault why;
    REQUIRE(udp_group_listen(&first, &at, 2, &why));
    CU_ASSERT_FALSE(udp_group_listen(&second, &first.at, 2, &why));
    CHECK_CONTAINS(why.text, "Address already in use");
    udp_group_close(&first);
}
