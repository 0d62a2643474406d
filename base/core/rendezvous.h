/* Rendezvous hashing: the member with the highest score for a key has that key. A score depends on
 * no other member, so nodes that know different members still order the common ones alike. */
#pragma once

#include "base/core/cursor.h"

#include <xxhash.h>

typedef struct rendezvous_key {
    uint64_t hash;
} rendezvous_key;

static inline rendezvous_key rendezvous_key_of(span text) {
    return (rendezvous_key){XXH3_64bits(text.data, text.size)};
}

/* Each `round` gives another order. */
static inline uint64_t rendezvous_score(rendezvous_key key, uint64_t round, uint64_t member) {
    const uint64_t bytes[] = {htobe64(member), htobe64(round)};
    return XXH3_64bits_withSeed(bytes, sizeof bytes, key.hash);
}
