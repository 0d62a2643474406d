#include "base/core/random.h"

#include <openssl/rand.h>

void random_secure(void *bytes, size_t size) {
    ASSERT(RAND_bytes_ex(NULL, bytes, size, 0) == 1);
}

uint64_t random_secure_u64(void) {
    uint64_t value;
    random_secure(&value, sizeof value);
    return value;
}

/* SplitMix64: a counter, scrambled. */
uint64_t random_next(random_sequence *sequence) {
    uint64_t bits = sequence->state += 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

uint64_t random_below(random_sequence *sequence, uint64_t bound) {
    return random_next(sequence) % bound;
}

bool random_chance(random_sequence *sequence, double probability) {
    return (double)(random_next(sequence) >> 11) * 0x1p-53 < probability;
}
