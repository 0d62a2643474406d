#include "dcache/records/buzhash.h"

#include "base/core/random.h"

#include <xxhash.h>

enum { STATE_BITS = 64 };

void buzhash_draw(buzhash *hasher, uint64_t seed) {
    random_sequence sequence = {seed};
    for (size_t i = 0; i < COUNT_OF(hasher->entries); i++)
        hasher->entries[i] = random_next(&sequence);
    hasher->digest_seed = random_next(&sequence);
}

static uint64_t roll(const buzhash *hasher, span bytes) {
    uint64_t state = 0;
    for (size_t i = 0; i < bytes.size; i++)
        state = (state << 1 | state >> (STATE_BITS - 1)) ^ hasher->entries[(uint8_t)bytes.data[i]];
    return state;
}

uint64_t buzhash_of(const buzhash *hasher, span key) {
    if (key.size <= STATE_BITS)
        return roll(hasher, key);

    /* Equal bytes a full rotation of the state apart cancel each other, whatever the table
     * holds. */
    XXH128_hash_t digest = XXH3_128bits_withSeed(key.data, key.size, hasher->digest_seed);
    return roll(hasher, span_make(&digest, sizeof digest));
}
