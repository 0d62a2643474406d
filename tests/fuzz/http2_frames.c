#include "tests/fuzz/http2_frames.h"

#include "base/core/cursor.h"
#include "base/http/http_message.h"

#include <nghttp2/nghttp2.h>

void http2_say_frame(far_end *end, uint8_t type, uint8_t flags, uint8_t stream, span payload) {
    buffer frame = {0};
    buffer_append_integer(&frame, payload.size, 3);
    buffer_append_integer(&frame, type, 1);
    buffer_append_integer(&frame, flags, 1);
    buffer_append_integer(&frame, stream, 4);
    buffer_append(&frame, payload);
    far_end_say(end, buffer_span(&frame));
    buffer_free(&frame);
}

/* RFC 7541 §5.2 */
static void append_literal(buffer *block, span text) {
    buffer_append_integer(block, MIN(text.size, 127), 1);
    if (text.size >= 127) {
        buffer_append_integer(block, 128 | (text.size - 127) % 128, 1);
        buffer_append_integer(block, (text.size - 127) / 128, 1);
    }
    buffer_append(block, text);
}

void http2_say_fields(far_end *end, uint8_t flags, uint8_t stream, span lines) {
    buffer block = {0};
    while (lines.size > 0) {
        span value = span_cut(&lines, '\n'), name = span_cut(&value, ' ');
        buffer_append_integer(&block, 0, 1);
        append_literal(&block, name);
        append_literal(&block, value);
    }
    http2_say_frame(end, NGHTTP2_HEADERS, flags, stream, buffer_span(&block));
    buffer_free(&block);
}

typedef struct field_reader {
    nghttp2_hd_inflater *table;
    http2_field_visitor *visit;
    void *context;
} field_reader;

/* RFC 9113 §8.2 */
static void check_field(const field_reader *reader, const nghttp2_nv *field) {
    span name = span_make(field->name, field->namelen);
    http_name id = http_name_of(name);
    ASSERT(nghttp2_check_header_name(field->name, field->namelen));
    ASSERT(nghttp2_check_header_value_rfc9113(field->value, field->valuelen));
    ASSERT(id != HTTP_CONNECTION && id != HTTP_KEEP_ALIVE && id != HTTP_PROXY_CONNECTION &&
           id != HTTP_TRANSFER_ENCODING && id != HTTP_UPGRADE);
    if (reader->visit)
        reader->visit(reader->context, name, span_make(field->value, field->valuelen));
}

static void check_fields(const field_reader *reader, span block, bool is_last) {
    int found;
    do {
        nghttp2_nv field;
        ssize_t used = nghttp2_hd_inflate_hd2(reader->table, &field, &found,
                                              (const uint8_t *)block.data, block.size, is_last);
        ASSERT(used >= 0);
        block = span_after(block, (size_t)used);
        if (found & NGHTTP2_HD_INFLATE_EMIT)
            check_field(reader, &field);
    } while (found == NGHTTP2_HD_INFLATE_EMIT);
    if (is_last)
        nghttp2_hd_inflate_end_headers(reader->table);
}

void http2_check_frames(span heard, http2_field_visitor *visit, void *context) {
    field_reader reader = {.visit = visit, .context = context};
    ASSERT(nghttp2_hd_inflate_new(&reader.table) == 0);
    for (cursor at = cursor_over(heard); !at.failed;) {
        size_t size = (size_t)cursor_integer(&at, 3);
        uint64_t type = cursor_integer(&at, 1), flags = cursor_integer(&at, 1);
        uint64_t stream = cursor_integer(&at, 4);
        span payload = cursor_bytes(&at, size);
        ASSERT(type <= NGHTTP2_CONTINUATION);
        if (!at.failed && type <= NGHTTP2_HEADERS)
            ASSERT(stream % 2 == 1);
        if (!at.failed && (type == NGHTTP2_HEADERS || type == NGHTTP2_CONTINUATION))
            check_fields(&reader, payload, flags & NGHTTP2_FLAG_END_HEADERS);
    }
    nghttp2_hd_inflate_del(reader.table);
}
