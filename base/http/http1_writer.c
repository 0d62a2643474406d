#include "base/http/http1_writer.h"

static void write_fields(buffer *out, const http_fields *fields) {
    for (size_t i = 0; i < fields->count; i++)
        http1_write_field(out, fields->items[i].name, fields->items[i].value);
}

void http1_write_request(buffer *out, const http_head *head) {
    buffer_append(out, head->method);
    buffer_append(out, SPAN(" "));
    buffer_append(out, head->target);
    buffer_append(out, SPAN(" HTTP/1.1\r\n"));
    write_fields(out, &head->fields);
}

void http1_write_response(buffer *out, const http_head *head) {
    buffer_append(out, SPAN("HTTP/1.1 "));
    buffer_append_decimal(out, head->status);
    buffer_append(out, SPAN(" "));
    buffer_append(out, head->reason.size > 0 ? head->reason : http_status_reason(head->status));
    buffer_append(out, SPAN("\r\n"));
    write_fields(out, &head->fields);
}

void http1_write_field(buffer *out, span name, span value) {
    size_t size = name.size + value.size + 4;
    char *at = mempcpy(buffer_reserve(out, size), name.data, name.size);
    at = mempcpy(at, ": ", 2);
    if (value.size > 0)
        at = mempcpy(at, value.data, value.size);
    at[0] = '\r';
    at[1] = '\n';
    buffer_commit(out, size);
}

void http1_end_head(buffer *out, uint64_t content_length) {
    if (content_length == HTTP_LENGTH_UNKNOWN) {
        buffer_append(out, SPAN("Transfer-Encoding: chunked\r\n\r\n"));
        return;
    }
    buffer_append(out, SPAN("Content-Length: "));
    buffer_append_decimal(out, content_length);
    buffer_append(out, SPAN("\r\n\r\n"));
}

void http1_end_head_unframed(buffer *out) {
    buffer_append(out, SPAN("\r\n"));
}

void http1_write_chunk(buffer *out, span bytes) {
    buffer_printf(out, "%zx\r\n", bytes.size);
    buffer_append(out, bytes);
    buffer_append(out, SPAN("\r\n"));
}

void http1_write_last_chunk(buffer *out, const http_fields *trailers) {
    buffer_append(out, SPAN("0\r\n"));
    if (trailers)
        write_fields(out, trailers);
    buffer_append(out, SPAN("\r\n"));
}
