/* An address in a binary format: the host's size (0, 4 or 16), the host, and the port. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/cursor.h"
#include "base/net/address.h"

static inline void buffer_append_address(buffer *out, const address *at) {
    buffer_append_vector(out, address_host_bytes(at), 1);
    buffer_append_integer(out, address_port(at), 2);
}

static inline address cursor_address(cursor *at) {
    span host = cursor_vector(at, 1);
    return address_from_bytes(host, (uint16_t)cursor_integer(at, 2));
}
