/* One direction of a relay: moves bytes from one socket to another. Small amounts are copied, which
 * takes the fewest system calls; bulk is spliced through a borrowed pipe. A flow reads only when it
 * holds nothing, so a slow receiver slows the sender, and an idle flow holds no memory. */
#pragma once

#include "base/core/buffer.h"
#include "base/event/loop.h"

enum { FLOW_COPY_BYTES = 32 * 1024, FLOW_PIPE_LIMIT = 64 };

typedef struct flow_pipe {
    int read_fd, write_fd;
} flow_pipe;

/* What one worker's flows share. All zero but for `pipe_limit` to begin with. */
typedef struct flow_tools {
    size_t pipe_limit; /* at most FLOW_PIPE_LIMIT; with all of them lent, flows copy */
    size_t pipe_count, spare_count;
    flow_pipe spare[FLOW_PIPE_LIMIT];
    char scratch[FLOW_COPY_BYTES];
} flow_tools;

/* After all its flows are freed. */
void flow_tools_free(flow_tools *tools);

typedef enum flow_status {
    FLOW_WAITING, /* for one of the sockets */
    FLOW_YIELDED, /* has more to do: pump it again soon */
    FLOW_ENDED,   /* the source finished in an orderly way, and everything was passed on */
    FLOW_SOURCE_FAILED,
    FLOW_SINK_CLOSED, /* the sink finished sending, then refused more bytes */
    FLOW_SINK_FAILED,
} flow_status;

/* All zero is a new flow. */
typedef struct flow {
    buffer held; /* bytes put here before the first pump are sent with the source's first bytes */
    flow_pipe pipe;
    size_t piped_bytes; /* above 0 while a pipe is borrowed */
    bool has_begun, is_bulk;
    flow_status status;
} flow;

/* Sets `status`, and returns how many bytes the sink took. Does nothing once the flow is over. */
size_t flow_pump(flow *stream, watch *source, watch *sink, flow_tools *tools);

static inline bool flow_is_over(const flow *stream) {
    return stream->status >= FLOW_ENDED;
}

static inline bool flow_lost_sink(const flow *stream) {
    return stream->status >= FLOW_SINK_CLOSED;
}

void flow_free(flow *stream, flow_tools *tools);
