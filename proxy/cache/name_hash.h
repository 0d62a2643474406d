/* The hash of an object's name, which indexes the cache's fixed-size tables. No I/O. */
#pragma once

#include "base/core/span.h"

#include <xxhash.h>

typedef struct name_hash {
    uint64_t value;
} name_hash;

/* A random `seed` keeps clients from choosing names that collide. */
static inline name_hash name_hash_of(uint64_t seed, span name) {
    return (name_hash){XXH3_64bits_withSeed(name.data, name.size, seed)};
}
