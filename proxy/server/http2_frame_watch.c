#include "proxy/server/http2_frame_watch.h"

#include "base/core/cursor.h"

#include <nghttp2/nghttp2.h>

enum { REMEMBERED_STREAMS = 64 };

frame_watch frame_watch_start(void) {
    return (frame_watch){.bytes_to_skip = NGHTTP2_CLIENT_MAGIC_LEN};
}

static void open_stream(frame_watch *watch, uint32_t id) {
    uint32_t steps = (id - watch->newest_id) / 2;
    watch->opened = (steps < REMEMBERED_STREAMS ? watch->opened << steps : 0) | 1;
    watch->still_sending = (steps < REMEMBERED_STREAMS ? watch->still_sending << steps : 0) | 1;
    watch->newest_id = id;
}

/* Only the client's own frames close a stream here. After a reset of ours, frames that were already
 * on their way are no fault. */
static frame_fault follow_stream(frame_watch *watch, uint8_t type, uint8_t flags, uint32_t id) {
    if (type == NGHTTP2_HEADERS && id > watch->newest_id)
        open_stream(watch, id);
    if (id > watch->newest_id || (watch->newest_id - id) / 2 >= REMEMBERED_STREAMS)
        return FRAME_FAULT_NONE;
    uint64_t bit = UINT64_C(1) << (watch->newest_id - id) / 2;
    bool was_sending = watch->still_sending & bit;
    if (type == NGHTTP2_RST_STREAM || flags & NGHTTP2_FLAG_END_STREAM)
        watch->still_sending &= ~bit;
    if (was_sending || type == NGHTTP2_RST_STREAM)
        return FRAME_FAULT_NONE;
    if (type == NGHTTP2_DATA)
        return FRAME_FAULT_DATA_ON_CLOSED;
    return watch->opened & bit ? FRAME_FAULT_HEAD_ON_CLOSED : FRAME_FAULT_STREAM_ORDER;
}

/* RFC 9113 §4.1 */
static frame_fault take_frame(frame_watch *watch, const void *head, uint64_t most_head_frames) {
    cursor at = cursor_over(span_make(head, HTTP2_FRAME_HEAD_BYTES));
    watch->bytes_to_skip = (uint32_t)cursor_integer(&at, 3);
    uint8_t type = (uint8_t)cursor_integer(&at, 1);
    uint8_t flags = (uint8_t)cursor_integer(&at, 1);
    uint32_t id = cursor_integer(&at, 4) & INT32_MAX;
    watch->stream_id = (int32_t)id;
    watch->head_size = 0;
    watch->head_frames = type == NGHTTP2_CONTINUATION ? watch->head_frames + 1 : 1;
    if (watch->head_frames > most_head_frames)
        return FRAME_FAULT_HEAD_FRAMES;
    bool changes_state =
        type == NGHTTP2_DATA || type == NGHTTP2_HEADERS || type == NGHTTP2_RST_STREAM;
    return changes_state && id % 2 == 1 ? follow_stream(watch, type, flags, id) : FRAME_FAULT_NONE;
}

size_t frame_watch_scan(frame_watch *watch, span bytes, uint64_t most_head_frames) {
    size_t taken = 0;
    watch->fault = FRAME_FAULT_NONE;
    while (taken < bytes.size && watch->fault == FRAME_FAULT_NONE) {
        size_t skipped = MIN(watch->bytes_to_skip, bytes.size - taken);
        watch->bytes_to_skip -= (uint32_t)skipped;
        taken += skipped;
        if (watch->head_size == 0 && bytes.size - taken >= HTTP2_FRAME_HEAD_BYTES) {
            watch->fault = take_frame(watch, bytes.data + taken, most_head_frames);
            taken += HTTP2_FRAME_HEAD_BYTES;
            continue;
        }
        while (taken < bytes.size && watch->head_size < HTTP2_FRAME_HEAD_BYTES)
            watch->head[watch->head_size++] = (uint8_t)bytes.data[taken++];
        if (watch->head_size == HTTP2_FRAME_HEAD_BYTES)
            watch->fault = take_frame(watch, watch->head, most_head_frames);
    }
    return taken;
}
