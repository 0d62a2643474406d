/* Follows the frames that an HTTP/2 client sends, by their nine-byte heads alone, to notice what
 * nghttp2 skips without telling us: frames on closed streams (RFC 9113 §5.1), and the frames of a
 * head that it has refused. It remembers the latest 64 streams. No I/O. */
#pragma once

#include "base/http/http2_library.h"

typedef enum frame_fault {
    FRAME_FAULT_NONE,
    FRAME_FAULT_DATA_ON_CLOSED, /* the client itself had ended, reset or skipped the stream */
    FRAME_FAULT_HEAD_ON_CLOSED,
    FRAME_FAULT_STREAM_ORDER, /* a new stream with a lower number than an earlier one */
    FRAME_FAULT_HEAD_FRAMES,  /* one head in too many frames */
} frame_fault;

typedef struct frame_watch {
    /* For the caller, after each scan. */
    frame_fault fault;
    int32_t stream_id; /* of the faulty frame */

    /* The watch's own. Bit N of a set stands for stream `newest_id` - 2N. */
    uint64_t opened, still_sending;
    uint32_t newest_id, bytes_to_skip, head_frames;
    uint8_t head[HTTP2_FRAME_HEAD_BYTES], head_size;
} frame_watch;

/* Before the connection preface. */
frame_watch frame_watch_start(void);

/* Returns how many bytes it took: all, or those up to the end of a faulty frame's head. */
size_t frame_watch_scan(frame_watch *watch, span bytes, uint64_t most_head_frames);
