#include "proxy/http3/control_guard.h"

#include "proxy/http3/varint.h"

/* RFC 9114 §6.2.1 and §7.2, RFC 9218 §7.2 */
enum {
    STREAM_TYPE_CONTROL = 0x00,
    FRAME_SETTINGS = 0x04,
    FRAME_GOAWAY = 0x07,
    FRAME_MAX_PUSH_ID = 0x0d,
    FRAME_PRIORITY_UPDATE = 0xf0700,
};

static bool has_fields(uint64_t type) {
    return type == FRAME_SETTINGS || type == FRAME_GOAWAY || type == FRAME_MAX_PUSH_ID ||
           type == FRAME_PRIORITY_UPDATE;
}

static bool fields_fill_payload(uint64_t type, span payload) {
    cursor at = cursor_over(payload);
    if (type != FRAME_SETTINGS)
        cursor_varint(&at);
    while (type == FRAME_SETTINGS && at.rest.size > 0) {
        cursor_varint(&at);
        cursor_varint(&at);
    }
    return !at.failed && (at.rest.size == 0 || type == FRAME_PRIORITY_UPDATE);
}

/* Whether the held bytes make a piece: the stream's type, and after that a frame. */
static control_status judge_held(control_guard *guard) {
    cursor at = cursor_over(buffer_span(&guard->held));
    uint64_t type = cursor_varint(&at);
    if (!guard->has_type) {
        guard->has_type = !at.failed;
        guard->is_control = type == STREAM_TYPE_CONTROL;
        return at.failed ? CONTROL_WAIT : CONTROL_READY;
    }
    size_t type_size = buffer_size(&guard->held) - at.rest.size;
    uint64_t length = cursor_varint(&at);
    if (at.failed)
        return CONTROL_WAIT;
    if (!has_fields(type)) {
        guard->bytes_to_skip = length;
        guard->held.end = guard->held.start + type_size;
        buffer_append_integer(&guard->held, 0, 1);
        return CONTROL_READY;
    }
    if (length > CONTROL_FRAME_MOST_BYTES)
        return CONTROL_TOO_LONG;
    if (at.rest.size < length)
        return CONTROL_WAIT;
    return fields_fill_payload(type, at.rest) ? CONTROL_READY : CONTROL_MALFORMED;
}

control_status control_guard_next(control_guard *guard, span *input, span *piece) {
    if (guard->is_held_used)
        buffer_free(&guard->held);
    guard->is_held_used = false;
    size_t skipped = (size_t)MIN(guard->bytes_to_skip, input->size);
    guard->bytes_to_skip -= skipped;
    *input = span_after(*input, skipped);
    if (guard->has_type && !guard->is_control) {
        *piece = *input;
        *input = span_after(*input, input->size);
        return piece->size > 0 ? CONTROL_READY : CONTROL_WAIT;
    }
    control_status status = CONTROL_WAIT;
    while (status == CONTROL_WAIT && input->size > 0) {
        buffer_append(&guard->held, span_first(*input, 1));
        *input = span_after(*input, 1);
        status = judge_held(guard);
    }
    *piece = buffer_span(&guard->held);
    guard->is_held_used = status == CONTROL_READY;
    return status;
}

void control_guard_free(control_guard *guard) {
    buffer_free(&guard->held);
}
