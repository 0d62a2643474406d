#include "base/core/random.h"

#include <openssl/rand.h>
#include <sys/random.h>

void random_secure(void *bytes, size_t size) {
    ASSERT(RAND_bytes_ex(NULL, bytes, size, 0) == 1);
}

uint64_t random_secure_u64(void) {
    uint64_t value;
    random_secure(&value, sizeof value);
    return value;
}

void random_from_kernel(void *bytes, size_t size) {
    ASSERT(getentropy(bytes, size) == 0);
}

/* Each thread's generator follows the primary one at its next use. */
void random_reseed(void) {
    ASSERT(EVP_RAND_reseed(RAND_get0_primary(NULL), 1, NULL, 0, NULL, 0) == 1);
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
