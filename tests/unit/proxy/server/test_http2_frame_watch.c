#include "base/core/buffer.h"
#include "proxy/server/http2_frame_watch.h"
#include "tests/unit/unit.h"

#include <nghttp2/nghttp2.h>

enum { MOST_HEAD_FRAMES = 3, END = NGHTTP2_FLAG_END_STREAM };

typedef struct sent_frame {
    uint8_t type, flags;
    uint32_t id;
} sent_frame;

/* Each payload looks like a frame's head, to mislead a watch that has lost its place. */
static void append_frame(buffer *out, sent_frame frame) {
    span payload = SPAN("\0\0\0\0\1\0\0\0\1");
    buffer_append_integer(out, payload.size, 3);
    buffer_append_integer(out, frame.type, 1);
    buffer_append_integer(out, frame.flags, 1);
    buffer_append_integer(out, frame.id, 4);
    buffer_append(out, payload);
}

static frame_fault first_fault(span bytes, size_t piece_size) {
    frame_watch watch = frame_watch_start();
    while (bytes.size > 0 && watch.fault == FRAME_FAULT_NONE)
        bytes = span_after(
            bytes, frame_watch_scan(&watch, span_first(bytes, piece_size), MOST_HEAD_FRAMES));
    return watch.fault;
}

static frame_fault fault_of(const sent_frame *frames, size_t count) {
    buffer bytes = {0};
    buffer_append(&bytes, SPAN(NGHTTP2_CLIENT_MAGIC));
    for (size_t i = 0; i < count; i++)
        append_frame(&bytes, frames[i]);
    frame_fault fault = first_fault(buffer_span(&bytes), SIZE_MAX);
    for (size_t piece_size = 1; piece_size < 20; piece_size++)
        CU_ASSERT_EQUAL(first_fault(buffer_span(&bytes), piece_size), fault);
    buffer_free(&bytes);
    return fault;
}

#define FAULT_OF(...)                                                                              \
    fault_of((sent_frame[]){__VA_ARGS__}, sizeof((sent_frame[]){__VA_ARGS__}) / sizeof(sent_frame))

TEST(test_interleaved_streams_with_trailers_have_no_fault) {
    CU_ASSERT_EQUAL(FAULT_OF({NGHTTP2_HEADERS, 0, 1}, {NGHTTP2_HEADERS, END, 3},
                             {NGHTTP2_DATA, 0, 1}, {NGHTTP2_HEADERS, 0, 9},
                             {NGHTTP2_HEADERS, END, 1}, {NGHTTP2_DATA, END, 9}),
                    FRAME_FAULT_NONE);
}

TEST(test_closed_stream_may_still_get_control_frames) {
    CU_ASSERT_EQUAL(FAULT_OF({NGHTTP2_HEADERS, END, 1}, {NGHTTP2_WINDOW_UPDATE, 0, 1},
                             {NGHTTP2_PRIORITY, 0, 1}, {NGHTTP2_RST_STREAM, 0, 1},
                             {NGHTTP2_RST_STREAM, 0, 1}),
                    FRAME_FAULT_NONE);
}

TEST(test_stream_that_the_client_closed_takes_no_more_of_its_request) {
    CU_ASSERT_EQUAL(FAULT_OF({NGHTTP2_HEADERS, END, 1}, {NGHTTP2_DATA, 0, 1}),
                    FRAME_FAULT_DATA_ON_CLOSED);
    CU_ASSERT_EQUAL(FAULT_OF({NGHTTP2_HEADERS, 0, 1}, {NGHTTP2_RST_STREAM, 0, 1},
                             {NGHTTP2_HEADERS, 0, 3}, {NGHTTP2_HEADERS, 0, 1}),
                    FRAME_FAULT_HEAD_ON_CLOSED);
    CU_ASSERT_EQUAL(FAULT_OF({NGHTTP2_HEADERS, 0, 5}, {NGHTTP2_HEADERS, 0, 3}),
                    FRAME_FAULT_STREAM_ORDER);
}

TEST(test_old_stream_is_forgotten_and_never_blamed) {
    CU_ASSERT_EQUAL(
        FAULT_OF({NGHTTP2_HEADERS, END, 1}, {NGHTTP2_HEADERS, 0, 127}, {NGHTTP2_DATA, 0, 1}),
        FRAME_FAULT_DATA_ON_CLOSED);
    CU_ASSERT_EQUAL(FAULT_OF({NGHTTP2_HEADERS, 0, 1}, {NGHTTP2_HEADERS, 0, 127},
                             {NGHTTP2_DATA, 0, 1}, {NGHTTP2_HEADERS, 0, 129}, {NGHTTP2_DATA, 0, 1},
                             {NGHTTP2_HEADERS, 0, INT32_MAX}, {NGHTTP2_DATA, 0, 129}),
                    FRAME_FAULT_NONE);
}

TEST(test_frames_are_counted_for_each_head) {
    sent_frame more = {NGHTTP2_CONTINUATION, 0, 1};
    CU_ASSERT_EQUAL(
        FAULT_OF({NGHTTP2_HEADERS, 0, 1}, more, more, {NGHTTP2_HEADERS, 0, 1}, more, more),
        FRAME_FAULT_NONE);
    CU_ASSERT_EQUAL(FAULT_OF({NGHTTP2_HEADERS, 0, 1}, more, more, more), FRAME_FAULT_HEAD_FRAMES);
}
