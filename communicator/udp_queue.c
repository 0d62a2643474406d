#include "communicator/udp_queue.h"

#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <errno.h>
#include <netinet/udp.h>

METRIC_COUNTER(send_failures, METRICS_FARM, "tlsfarm_farm_send_errors_total",
               "Datagrams that the kernel would not send.");

void udp_queue_init(udp_queue *queue, int fd) {
    /* A kernel that lacks UDP_SEGMENT would send a batch as a single datagram. */
    int none = 0;
    memset(queue, 0, sizeof *queue);
    queue->fd = fd;
    queue->can_use_gso = setsockopt(fd, SOL_UDP, UDP_SEGMENT, &none, sizeof none) == 0;
}

static bool has_room(const udp_gso_batch *batch, size_t size) {
    size_t car_size = batch->segments[0].iov_len;
    return batch->count < UDP_SEGMENTS_MAX &&
           batch->segments[batch->count - 1].iov_len == car_size && size <= car_size;
}

static void detect_burst(udp_queue *queue, uint64_t now_ms) {
    if (queue->added_count++ % UDP_BURST_DATAGRAMS != 0)
        return;
    if (queue->added_count > 1 && now_ms - queue->counted_ms <= UDP_BURST_MS)
        queue->burst_until_ms = now_ms + UDP_BURST_MS;
    queue->counted_ms = now_ms;
}

static udp_gso_batch *batch_for(udp_queue *queue, const address *to, size_t size, uint64_t now_ms) {
    size_t last = queue->can_use_gso && now_ms < queue->burst_until_ms ? queue->batch_count : 0;
    while (last > 0 && !address_equal(&queue->batches[last - 1].to, to))
        last--;
    if (last > 0 && has_room(&queue->batches[last - 1], size))
        return &queue->batches[last - 1];
    udp_gso_batch *batch = &queue->batches[queue->batch_count++];
    batch->to = *to;
    batch->count = 0;
    return batch;
}

void udp_queue_add(udp_queue *queue, const address *to, span datagram, uint64_t now_ms) {
    ASSERT(datagram.size > 0 && datagram.size <= DATAGRAM_SIZE_MAX);
    void *copy = memcpy(queue->datagrams[queue->datagram_count++], datagram.data, datagram.size);
    detect_burst(queue, now_ms);
    udp_gso_batch *batch = batch_for(queue, to, datagram.size, now_ms);
    batch->segments[batch->count++] = (struct iovec){copy, datagram.size};
    if (queue->datagram_count == UDP_QUEUE_MAX)
        udp_queue_flush(queue);
}

static struct msghdr header_of(udp_gso_batch *batch, size_t first, size_t count) {
    struct msghdr header = {.msg_name = &batch->to,
                            .msg_namelen = address_size(&batch->to),
                            .msg_iov = &batch->segments[first],
                            .msg_iovlen = count};
    if (count > 1) {
        uint16_t car_size = (uint16_t)batch->segments[first].iov_len;
        header.msg_control = memset(batch->control, 0, sizeof batch->control);
        header.msg_controllen = sizeof batch->control;
        struct cmsghdr *cut = CMSG_FIRSTHDR(&header);
        *cut = (struct cmsghdr){
            .cmsg_len = CMSG_LEN(sizeof car_size), .cmsg_level = SOL_UDP, .cmsg_type = UDP_SEGMENT};
        memcpy(CMSG_DATA(cut), &car_size, sizeof car_size);
    }
    return header;
}

/* Some routes refuse GSO: IPsec's, or one whose MTU is below a datagram. */
static size_t send_singly(udp_queue *queue, udp_gso_batch *batch) {
    size_t sent = 0;
    for (size_t i = 0; i < batch->count; i++) {
        struct msghdr header = header_of(batch, i, 1);
        sent += sendmsg(queue->fd, &header, 0) >= 0;
    }
    queue->can_use_gso &= sent == 0;
    return sent;
}

static void note_refusal(udp_queue *queue, udp_gso_batch *batch) {
    bool may_be_gso_refusal = errno == EIO || errno == EINVAL || errno == EMSGSIZE;
    /* A member's death is reported once, by membership; this would repeat it without end. */
    log_debug("farm: cannot send to %s: %s", address_format(&batch->to).text, strerror(errno));
    size_t sent = batch->count > 1 && may_be_gso_refusal ? send_singly(queue, batch) : 0;
    metric_add(&send_failures, batch->count - sent);
}

void udp_queue_flush(udp_queue *queue) {
    struct mmsghdr headers[UDP_QUEUE_MAX];
    for (size_t i = 0; i < queue->batch_count; i++)
        headers[i].msg_hdr = header_of(&queue->batches[i], 0, queue->batches[i].count);
    for (size_t done = 0; done < queue->batch_count;) {
        int count = sendmmsg(queue->fd, headers + done, (unsigned)(queue->batch_count - done), 0);
        if (count > 0)
            done += (size_t)count;
        else
            note_refusal(queue, &queue->batches[done++]);
    }
    queue->batch_count = queue->datagram_count = 0;
}
