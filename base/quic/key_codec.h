/* Keys in binary formats. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/cursor.h"
#include "base/quic/connection_id.h"

static inline void buffer_append_id_key(buffer *out, const quic_id_key *key) {
    buffer_append_integer(out, key->proxy, 4);
    buffer_append(out, span_make(key->secret, sizeof key->secret));
}

static inline quic_id_key cursor_id_key(cursor *at) {
    quic_id_key key = {.proxy = (uint32_t)cursor_integer(at, 4)};
    cursor_copy(at, key.secret, sizeof key.secret);
    return key;
}
