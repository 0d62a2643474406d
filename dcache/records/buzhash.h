/* BUZhash: for each byte, rotate the state by one bit and XOR in that byte's entry of a random
 * table. Read-only once drawn, so any thread may hash. */
#pragma once

#include "base/core/span.h"

typedef struct buzhash {
    uint64_t entries[256];
    uint64_t digest_seed;
} buzhash;

void buzhash_draw(buzhash *hasher, uint64_t seed);
uint64_t buzhash_of(const buzhash *hasher, span key);
