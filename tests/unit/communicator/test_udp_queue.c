#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/net/socket.h"
#include "communicator/udp_queue.h"
#include "tests/unit/unit.h"

#include <poll.h>
#include <unistd.h>

enum { RECEIVERS = 3, DATAGRAMS = 90, PATIENCE_MS = 5000 };

static int open_on_loopback(void) {
    address at;
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
    ASSERT(address_from_host(&at, SPAN("127.0.0.1"), 0) &&
           bind(fd, &at.any, address_size(&at)) == 0);
    return fd;
}

static bool next_is(int fd, span expected) {
    char received[2 * DATAGRAM_SIZE_MAX];
    ssize_t size = poll(&(struct pollfd){fd, POLLIN, 0}, 1, PATIENCE_MS) == 1
                       ? recv(fd, received, sizeof received, 0)
                       : -1;
    return size > 0 && span_equal(span_make(received, (size_t)size), expected);
}

/* Sends enough for a rush, if `gap_ms` allows, and returns the time after that. */
static uint64_t keep_sending(udp_queue *queue, uint64_t gap_ms) {
    address itself = socket_local_address(queue->fd);
    uint64_t now_ms = 1;
    for (size_t i = 0; i <= UDP_BURST_DATAGRAMS; i++, now_ms += gap_ms)
        udp_queue_add(queue, &itself, SPAN("x"), now_ms);
    udp_queue_flush(queue);
    return now_ms;
}

/* Runs of one size, broken by longer and shorter ones, to several addresses in turn. */
static void check_a_mixed_burst(udp_queue *queue, uint64_t now_ms, bool uses_gso) {
    static char bodies[DATAGRAMS][DATAGRAM_SIZE_MAX];
    static const size_t sizes[] = {1, 200, 300, 300, 300, 300, 300, DATAGRAM_SIZE_MAX};
    span sent[DATAGRAMS];
    int receivers[RECEIVERS];
    random_sequence dice = {1};
    for (size_t i = 0; i < RECEIVERS; i++)
        receivers[i] = open_on_loopback();
    for (size_t i = 0; i < DATAGRAMS; i++) {
        address to = socket_local_address(receivers[i % RECEIVERS]);
        size_t size = i % RECEIVERS == 0 ? 300 : sizes[random_next(&dice) % COUNT_OF(sizes)];
        sent[i] = span_make(memset(bodies[i], (int)i, size), size);
        udp_queue_add(queue, &to, sent[i], now_ms);
    }
    CU_ASSERT_EQUAL(queue->batch_count < queue->datagram_count, uses_gso);
    udp_queue_flush(queue);
    for (size_t i = 0; i < DATAGRAMS; i++)
        REQUIRE(next_is(receivers[i % RECEIVERS], sent[i]));
    for (size_t i = 0; i < RECEIVERS; i++)
        close(receivers[i]);
}

TEST(test_datagrams_sent_with_gso_arrive_apart_and_in_order) {
    udp_queue *queue = NEW(udp_queue);
    udp_queue_init(queue, open_on_loopback());
    bool could_use_gso = queue->can_use_gso;
    uint64_t now_ms = keep_sending(queue, 0);
    check_a_mixed_burst(queue, now_ms, could_use_gso);
    CU_ASSERT_EQUAL(queue->can_use_gso, could_use_gso);
    check_a_mixed_burst(queue, now_ms + UDP_BURST_MS, false);
    close(queue->fd);
    free(queue);
}

TEST(test_steady_traffic_uses_no_gso) {
    udp_queue *queue = NEW(udp_queue);
    udp_queue_init(queue, open_on_loopback());
    check_a_mixed_burst(queue, keep_sending(queue, 1), false);
    close(queue->fd);
    free(queue);
}

TEST(test_nothing_is_lost_where_the_kernel_refuses_gso) {
    udp_queue *queue = NEW(udp_queue);
    udp_queue_init(queue, open_on_loopback());
    int yes = 1; /* trains need checksums */
    REQUIRE(setsockopt(queue->fd, SOL_SOCKET, SO_NO_CHECK, &yes, sizeof yes) == 0);
    uint64_t now_ms = keep_sending(queue, 0);
    check_a_mixed_burst(queue, now_ms, false); /* it learns from the first few */
    CU_ASSERT_FALSE(queue->can_use_gso);
    close(queue->fd);
    free(queue);
}
