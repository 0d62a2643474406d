/* The key under which the farm keeps a session or a ticket key: its table, then its name. */
#pragma once

#include "base/core/span.h"

enum { RECORD_NAME_MAX = 32 };

typedef struct record_key {
    char bytes[1 + RECORD_NAME_MAX];
    size_t size;
} record_key;

static inline record_key record_key_make(uint8_t table_id, span name) {
    ASSERT(name.size <= RECORD_NAME_MAX);
    record_key key = {{(char)table_id}, 1 + name.size};
    memcpy(key.bytes + 1, name.data, name.size);
    return key;
}

static inline span record_key_span(const record_key *key) {
    return span_make(key->bytes, key->size);
}
