/* The store's two kinds of 128-bit key. Both depend on a secret that is drawn when the store is
 * made, so a client cannot craft names or bodies whose keys collide. */
#pragma once

#include "base/core/span.h"

#include <endian.h>

/* Bodies are cut into fragments of this size; the last may be shorter. */
#define FRAGMENT_SIZE (256 * KIB)

typedef struct store_key {
    uint8_t bytes[16];
} store_key;

typedef struct key_secret {
    uint8_t for_names[136];
    store_key chain_start;
} key_secret;

/* Fast rather than collision-resistant: a hit also compares the name. */
store_key key_of_name(const key_secret *secret, span name);

/* A digest of the key before and this fragment's bytes, hence of the whole body so far. The last
 * fragment's key is the object key. `previous` is NULL for the first. */
store_key key_of_fragment(const key_secret *secret, const store_key *previous, span bytes);

static inline size_t fragment_count(uint64_t body_size) {
    return (size_t)(body_size / FRAGMENT_SIZE) + (body_size % FRAGMENT_SIZE != 0);
}

static inline bool key_equal(const store_key *a, const store_key *b) {
    return memcmp(a, b, sizeof *a) == 0;
}

static inline span key_span(const store_key *key) {
    return span_make(key, sizeof *key);
}

/* Half 0 or 1, as a number. */
static inline uint64_t key_half(const store_key *key, size_t half) {
    uint64_t value;
    memcpy(&value, key->bytes + half * sizeof value, sizeof value);
    return be64toh(value);
}
