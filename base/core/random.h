/* Randomness: OpenSSL's for secrets, and a seeded sequence for jitter and simulation. */
#pragma once

#include "base/core/compiler.h"

void random_secure(void *bytes, size_t size);
uint64_t random_secure_u64(void);

/* Repeatable from its state, which may start as any number. Never for secrets. */
typedef struct random_sequence {
    uint64_t state;
} random_sequence;

uint64_t random_next(random_sequence *sequence);

/* 0 to `bound` - 1. `bound` is above 0. */
uint64_t random_below(random_sequence *sequence, uint64_t bound);

/* True with this probability, from 0 to 1. */
bool random_chance(random_sequence *sequence, double probability);
