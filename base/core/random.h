/* Randomness: OpenSSL's for secrets, and a seeded sequence for jitter and simulation. */
#pragma once

#include "base/core/compiler.h"

void random_secure(void *bytes, size_t size);
uint64_t random_secure_u64(void);

/* Straight from the kernel, which reseeds when a virtual machine is cloned or restored; the state
 * of OpenSSL's generator is copied with the process. For salts and IDs. At most 256 bytes. */
void random_from_kernel(void *bytes, size_t size);

/* Has OpenSSL's generators take a new seed from the kernel. Any thread. */
void random_reseed(void);

/* Repeatable from its state, which may start as any number. Never for secrets. */
typedef struct random_sequence {
    uint64_t state;
} random_sequence;

uint64_t random_next(random_sequence *sequence);

/* 0 to `bound` - 1. `bound` is above 0. */
uint64_t random_below(random_sequence *sequence, uint64_t bound);

/* True with this probability, from 0 to 1. */
bool random_chance(random_sequence *sequence, double probability);
