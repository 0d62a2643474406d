#include "dcache/records/record_codec.h"

#include "base/core/secret_buffer.h"

_Static_assert(RECORD_LIFETIME_MAX_MS <= UINT32_MAX, "a lifetime takes four bytes");

void record_encode(buffer *out, const record *item) {
    buffer_reserve_secret(out, RECORD_ENCODING_OVERHEAD + item->key.size + item->value.size);
    buffer_append_integer(out, item->version.clock, 8);
    buffer_append_integer(out, item->version.writer, 4);
    buffer_append_integer(out, item->ttl_ms, 4);
    buffer_append_integer(out, item->keep_ms, 4);
    buffer_append_vector(out, item->key, 2);
    buffer_append_vector(out, item->value, 3);
}

bool record_decode(cursor *at, record *item) {
    item->version.clock = cursor_integer(at, 8);
    item->version.writer = (uint32_t)cursor_integer(at, 4);
    item->ttl_ms = cursor_integer(at, 4);
    item->keep_ms = cursor_integer(at, 4);
    item->key = cursor_vector(at, 2);
    item->value = cursor_vector(at, 3);
    return !at->failed && record_is_valid(item);
}

void record_age(record *item, uint64_t elapsed_ms) {
    item->ttl_ms -= MIN(item->ttl_ms, elapsed_ms);
    item->keep_ms -= MIN(item->keep_ms, elapsed_ms);
    if (item->ttl_ms == 0)
        item->value = SPAN("");
}
