#include "balancer/flow.h"

#include "base/telemetry/metrics.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

enum {
    PIPE_BYTES = 256 * 1024,
    BULK_BYTES = 16 * 1024, /* from this size up, splicing is cheaper than copying */
    ROUNDS_PER_TURN = 8,
};

METRIC_COUNTER(spliced, METRICS_BALANCER, "tlsfarm_balancer_spliced_bytes_total",
               "Bytes relayed through a pipe, with no copy.");

/* One call of flow_pump. Each step returns whether the flow can go on, and if not, sets status. */
typedef struct pump {
    flow *stream;
    watch *source, *sink;
    flow_tools *tools;
    size_t sent_bytes;
} pump;

static bool pipe_borrow(flow_tools *tools, flow_pipe *lent) {
    if (tools->spare_count > 0) {
        *lent = tools->spare[--tools->spare_count];
        return true;
    }
    int fds[2];
    if (tools->pipe_count == tools->pipe_limit || pipe2(fds, O_NONBLOCK | O_CLOEXEC) != 0)
        return false;
    fcntl(fds[0], F_SETPIPE_SZ, PIPE_BYTES); /* if this fails, the default size will do */
    tools->pipe_count++;
    *lent = (flow_pipe){fds[0], fds[1]};
    return true;
}

static void pipe_return(flow_tools *tools, flow_pipe empty) {
    tools->spare[tools->spare_count++] = empty;
}

static void pipe_destroy(flow_tools *tools, flow_pipe used) {
    close(used.read_fd);
    close(used.write_fd);
    tools->pipe_count--;
}

static bool pump_stop(pump *turn, flow_status status) {
    turn->stream->status = status;
    return false;
}

static bool sink_refused(pump *turn) {
    if (errno != EAGAIN)
        return pump_stop(turn, errno == EPIPE ? FLOW_SINK_CLOSED : FLOW_SINK_FAILED);
    turn->sink->writable = false;
    return pump_stop(turn, FLOW_WAITING);
}

static bool source_refused(pump *turn) {
    if (errno != EAGAIN)
        return pump_stop(turn, FLOW_SOURCE_FAILED);
    turn->source->readable = false;
    return pump_stop(turn, FLOW_WAITING);
}

/* Leaves in `*bytes` what the sink did not take. */
static bool send_bytes(pump *turn, span *bytes) {
    /* If the source has closed, our FIN follows at once and can share the last TCP segment. */
    bool end_follows = turn->source->peer_closed && !turn->source->broken;
    int flags = MSG_NOSIGNAL | (end_follows ? MSG_MORE : 0);
    while (bytes->size > 0) {
        if (!turn->sink->writable)
            return pump_stop(turn, FLOW_WAITING);
        ssize_t sent = send(turn->sink->fd, bytes->data, bytes->size, flags);
        if (sent < 0)
            return sink_refused(turn);
        turn->sent_bytes += (size_t)sent;
        *bytes = span_after(*bytes, (size_t)sent);
    }
    return true;
}

static bool send_held(pump *turn) {
    buffer *held = &turn->stream->held;
    span rest = buffer_span(held);
    bool is_done = send_bytes(turn, &rest);
    buffer_consume(held, buffer_size(held) - rest.size);
    buffer_rest(held);
    return is_done;
}

static bool send_piped(pump *turn) {
    flow *stream = turn->stream;
    while (stream->piped_bytes > 0) {
        if (!turn->sink->writable)
            return pump_stop(turn, FLOW_WAITING);
        ssize_t sent = splice(stream->pipe.read_fd, NULL, turn->sink->fd, NULL, stream->piped_bytes,
                              SPLICE_F_NONBLOCK);
        if (sent < 0)
            return sink_refused(turn);
        turn->sent_bytes += (size_t)sent;
        metric_add(&spliced, (uint64_t)sent);
        stream->piped_bytes -= (size_t)sent;
        if (stream->piped_bytes == 0)
            pipe_return(turn->tools, stream->pipe);
    }
    return true;
}

static bool receive_bytes(pump *turn, span *bytes) {
    ssize_t size = recv(turn->source->fd, turn->tools->scratch, FLOW_COPY_BYTES, 0);
    if (size <= 0)
        return size == 0 ? pump_stop(turn, FLOW_ENDED) : source_refused(turn);
    /* A short read has emptied the socket, and more bytes would be a new event. */
    if (size < FLOW_COPY_BYTES && !turn->source->peer_closed)
        turn->source->readable = false;
    turn->stream->is_bulk = size >= BULK_BYTES;
    *bytes = span_make(turn->tools->scratch, (size_t)size);
    return true;
}

static bool move_by_copy(pump *turn) {
    span bytes = {0};
    if (!receive_bytes(turn, &bytes))
        return false;
    bool is_done = send_bytes(turn, &bytes);
    buffer_append(&turn->stream->held, bytes);
    return is_done;
}

/* The flow has just borrowed a pipe. */
static bool move_by_splice(pump *turn) {
    flow *stream = turn->stream;
    ssize_t size =
        splice(turn->source->fd, NULL, stream->pipe.write_fd, NULL, PIPE_BYTES, SPLICE_F_NONBLOCK);
    if (size <= 0) {
        pipe_return(turn->tools, stream->pipe);
        if (size < 0)
            return source_refused(turn);
    }
    /* splice also returns 0 at urgent data, so only recv can tell that the stream has ended. */
    stream->is_bulk = size >= BULK_BYTES;
    stream->piped_bytes = (size_t)size;
    return send_piped(turn);
}

/* Appends the source's first bytes to those already held, so that both are sent in one TCP
 * segment. */
static bool pump_begin(pump *turn) {
    turn->stream->has_begun = true;
    span bytes = {0};
    if (buffer_size(&turn->stream->held) > 0 && turn->source->readable &&
        receive_bytes(turn, &bytes))
        buffer_append(&turn->stream->held, bytes);
    /* End of stream can be ignored here: it is read again once the held bytes are sent. */
    return turn->stream->status != FLOW_SOURCE_FAILED;
}

static bool pump_round(pump *turn) {
    if (!turn->source->readable)
        return pump_stop(turn, FLOW_WAITING);
    if (turn->stream->is_bulk && pipe_borrow(turn->tools, &turn->stream->pipe))
        return move_by_splice(turn);
    return move_by_copy(turn);
}

size_t flow_pump(flow *stream, watch *source, watch *sink, flow_tools *tools) {
    if (flow_is_over(stream))
        return 0;
    pump turn = {stream, source, sink, tools, 0};
    bool goes_on =
        (stream->has_begun || pump_begin(&turn)) && send_held(&turn) && send_piped(&turn);
    for (int round = 0; goes_on && round < ROUNDS_PER_TURN; round++)
        goes_on = pump_round(&turn);
    if (goes_on)
        stream->status = FLOW_YIELDED;
    return turn.sent_bytes;
}

void flow_free(flow *stream, flow_tools *tools) {
    buffer_free(&stream->held);
    if (stream->piped_bytes > 0)
        pipe_destroy(tools, stream->pipe);
    stream->piped_bytes = 0;
}

void flow_tools_free(flow_tools *tools) {
    while (tools->spare_count > 0)
        pipe_destroy(tools, tools->spare[--tools->spare_count]);
}
