/* The records that lie in segments: vectors and fragments. docs/internals/store.md has the layout.
 */
#pragma once

#include "base/core/buffer.h"
#include "proxy/store/key.h"
#include "proxy/store/limits.h"

#define RECORD_HEADER_SIZE ((size_t)32)
#define RECORD_ALIGNMENT ((size_t)64)

typedef enum record_kind { RECORD_VECTOR, RECORD_FRAGMENT } record_kind;

typedef struct record {
    record_kind kind;
    store_key key;
    uint64_t checksum;
    span payload;
} record;

/* The room that a record takes in its segment. */
static inline size_t record_extent(size_t payload_size) {
    return (RECORD_HEADER_SIZE + payload_size + RECORD_ALIGNMENT - 1) & ~(RECORD_ALIGNMENT - 1);
}

/* `salt` is the volume's id, so that nothing passes that an earlier volume left in the file. */
record record_make(record_kind kind, const store_key *key, span payload, uint64_t salt);
bool record_is_sound(const record *parsed, uint64_t salt);

/* Fills record_extent bytes. */
void record_write(const record *made, char *into);

/* Reads the record that `bytes` begin with, without looking at its checksum. */
MUST_USE bool record_parse(span bytes, record *parsed);

/* A vector's payload. It owns nothing. */
typedef struct vector_item {
    span metadata;
    uint64_t identity, size;
    uint8_t cost;
    const store_key *keys; /* fragment_count(size) of them */
} vector_item;

typedef struct vector_record {
    span name;
    size_t count;
    vector_item items[STORE_ALTERNATES_MOST];
} vector_record;

size_t vector_size(const vector_record *vector);
void vector_encode(const vector_record *vector, buffer *out);
MUST_USE bool vector_decode(span payload, vector_record *vector);
