/* A counted reference to one reading of the config. Whatever points into the options, as a request
 * or a connection to an origin does, holds one, so that a reload cannot free them under it. Belongs
 * to one worker, so the count needs no atomics. */
#pragma once

#include <stddef.h>

typedef struct generation generation;

struct generation {
    size_t users;
    void (*free)(generation *self); /* called when the last user lets go */
};

static inline generation *generation_hold(generation *held) {
    held->users++;
    return held;
}

static inline void generation_release(generation *held) {
    if (--held->users == 0)
        held->free(held);
}
