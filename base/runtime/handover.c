#include "base/runtime/handover.h"

#include "base/core/cursor.h"
#include "base/core/secret_buffer.h"

void handover_encode(buffer *out, const handover_message *message) {
    ASSERT(message->name.size <= HANDOVER_NAME_MAX && message->data.size <= HANDOVER_DATA_MAX);
    buffer_append_integer(out, message->type, 1);
    buffer_append_vector(out, message->name, 1);
    buffer_append_integer(out, message->number, 8);
    buffer_append_secret(out, message->data);
}

bool handover_decode(span bytes, handover_message *message) {
    cursor at = cursor_over(bytes);
    message->type = (uint8_t)cursor_integer(&at, 1);
    message->name = cursor_vector(&at, 1);
    message->number = cursor_integer(&at, 8);
    message->data = at.rest;
    return !at.failed && message->name.size <= HANDOVER_NAME_MAX &&
           message->data.size <= HANDOVER_DATA_MAX;
}

void handover_send(channel *to, const handover_message *message, int fd) {
    buffer bytes = {0};
    handover_encode(&bytes, message);
    channel_send(to, buffer_span(&bytes), fd);
    buffer_free_secret(&bytes);
}
