#include "communicator/udp_queue.h"

#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <errno.h>
#include <netinet/udp.h>

METRIC_COUNTER(send_failures, METRICS_FARM, "tlsfarm_farm_send_errors_total",
               "Datagrams that the kernel would not send.");

void udp_queue_init(udp_queue *queue, int fd) {
    /* A kernel that knows nothing of trains would send one as a single datagram. */
    int none = 0;
    memset(queue, 0, sizeof *queue);
    queue->fd = fd;
    queue->can_make_trains = setsockopt(fd, SOL_UDP, UDP_SEGMENT, &none, sizeof none) == 0;
}

static bool has_room(const udp_train *train, size_t size) {
    size_t car_size = train->cars[0].iov_len;
    return train->count < UDP_TRAIN_MAX && train->cars[train->count - 1].iov_len == car_size &&
           size <= car_size;
}

static void watch_for_rush(udp_queue *queue, uint64_t now_ms) {
    if (queue->added_count++ % UDP_RUSH_DATAGRAMS != 0)
        return;
    if (queue->added_count > 1 && now_ms - queue->counted_ms <= UDP_RUSH_MS)
        queue->rush_until_ms = now_ms + UDP_RUSH_MS;
    queue->counted_ms = now_ms;
}

static udp_train *train_for(udp_queue *queue, const address *to, size_t size, uint64_t now_ms) {
    size_t last = queue->can_make_trains && now_ms < queue->rush_until_ms ? queue->train_count : 0;
    while (last > 0 && !address_equal(&queue->trains[last - 1].to, to))
        last--;
    if (last > 0 && has_room(&queue->trains[last - 1], size))
        return &queue->trains[last - 1];
    udp_train *train = &queue->trains[queue->train_count++];
    train->to = *to;
    train->count = 0;
    return train;
}

void udp_queue_add(udp_queue *queue, const address *to, span datagram, uint64_t now_ms) {
    ASSERT(datagram.size > 0 && datagram.size <= DATAGRAM_SIZE_MAX);
    void *copy = memcpy(queue->datagrams[queue->datagram_count++], datagram.data, datagram.size);
    watch_for_rush(queue, now_ms);
    udp_train *train = train_for(queue, to, datagram.size, now_ms);
    train->cars[train->count++] = (struct iovec){copy, datagram.size};
    if (queue->datagram_count == UDP_QUEUE_MAX)
        udp_queue_flush(queue);
}

static struct msghdr header_of(udp_train *train, size_t first, size_t count) {
    struct msghdr header = {.msg_name = &train->to,
                            .msg_namelen = address_size(&train->to),
                            .msg_iov = &train->cars[first],
                            .msg_iovlen = count};
    if (count > 1) {
        uint16_t car_size = (uint16_t)train->cars[first].iov_len;
        header.msg_control = memset(train->control, 0, sizeof train->control);
        header.msg_controllen = sizeof train->control;
        struct cmsghdr *cut = CMSG_FIRSTHDR(&header);
        *cut = (struct cmsghdr){
            .cmsg_len = CMSG_LEN(sizeof car_size), .cmsg_level = SOL_UDP, .cmsg_type = UDP_SEGMENT};
        memcpy(CMSG_DATA(cut), &car_size, sizeof car_size);
    }
    return header;
}

/* Some routes refuse trains: IPsec's, or one whose MTU is below a datagram. */
static size_t send_singly(udp_queue *queue, udp_train *train) {
    size_t sent = 0;
    for (size_t i = 0; i < train->count; i++) {
        struct msghdr header = header_of(train, i, 1);
        sent += sendmsg(queue->fd, &header, 0) >= 0;
    }
    queue->can_make_trains &= sent == 0;
    return sent;
}

static void note_refusal(udp_queue *queue, udp_train *train) {
    bool may_be_the_train = errno == EIO || errno == EINVAL || errno == EMSGSIZE;
    /* A member's death is reported once, by membership; this would repeat it without end. */
    log_debug("farm: cannot send to %s: %s", address_format(&train->to).text, strerror(errno));
    size_t sent = train->count > 1 && may_be_the_train ? send_singly(queue, train) : 0;
    metric_add(&send_failures, train->count - sent);
}

void udp_queue_flush(udp_queue *queue) {
    struct mmsghdr headers[UDP_QUEUE_MAX];
    for (size_t i = 0; i < queue->train_count; i++)
        headers[i].msg_hdr = header_of(&queue->trains[i], 0, queue->trains[i].count);
    for (size_t done = 0; done < queue->train_count;) {
        int count = sendmmsg(queue->fd, headers + done, (unsigned)(queue->train_count - done), 0);
        if (count > 0)
            done += (size_t)count;
        else
            note_refusal(queue, &queue->trains[done++]);
    }
    queue->train_count = queue->datagram_count = 0;
}
