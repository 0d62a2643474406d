#include "base/provider/key_cache.h"

#include "tests/unit/base/provider/both.h"
#include "tests/unit/unit.h"

#include <pthread.h>

enum { THREADS = 20 /* more than there are groups of slots */, KEYS = KEY_CACHE_SLOTS + 50 };

typedef struct key_set {
    random_sequence chance;
    cached_key keys[KEYS];
    size_t wrong;
} key_set;

static bool expands_rightly(cached_key *key) {
    ipsec_mb_key expected = {0};
    ipsec_mb_expand(&expected, span_make(key->bytes, key->size));
    const ipsec_mb_key *got = key_cache_acquire(key);
    bool is_right = got->size == key->size &&
                    memcmp(got->expanded, expected.expanded, sizeof expected.expanded) == 0;
    key_cache_release(key);
    return is_right;
}

static void *use_keys(void *argument) {
    key_set *set = argument;
    for (size_t i = 0; i < 5 * KEYS; i++) {
        cached_key *key = &set->keys[random_below(&set->chance, KEYS)];
        if (key->size == 0 || random_chance(&set->chance, 0.1)) {
            key_cache_wipe(key);
            key->size = random_chance(&set->chance, 0.5) ? 16 : 32;
            fill_seeded(&set->chance, key->bytes, key->size);
        }
        set->wrong += !expands_rightly(key);
    }
    return NULL;
}

TEST(test_keys_stay_right_through_eviction_and_a_change_of_thread) {
    static key_set sets[THREADS];
    pthread_t threads[THREADS];
    if (!has_our_gcm())
        return;
    for (size_t round = 0; round < 2; round++) {
        for (size_t i = 0; i < THREADS; i++) {
            sets[i].chance.state = round * THREADS + i;
            REQUIRE(pthread_create(&threads[i], NULL, use_keys, &sets[i]) == 0);
        }
        for (size_t i = 0; i < THREADS; i++)
            pthread_join(threads[i], NULL);
    }
    for (size_t i = 0; i < THREADS; i++) {
        CU_ASSERT_EQUAL(sets[i].wrong, 0);
        for (size_t j = 0; j < KEYS; j++)
            key_cache_wipe(&sets[i].keys[j]);
    }
}

TEST(test_wiping_leaves_neither_form_of_the_key) {
    static const ipsec_mb_key blank;
    if (!has_our_gcm())
        return;
    cached_key key = {"sixteen byte key", 16, NULL};
    const uint8_t *expanded = key_cache_acquire(&key)->expanded;
    key_cache_release(&key);
    CU_ASSERT(memcmp(expanded, blank.expanded, sizeof blank.expanded) != 0);
    key_cache_wipe(&key);
    CU_ASSERT(memcmp(expanded, blank.expanded, sizeof blank.expanded) == 0);
    CU_ASSERT(memcmp(key.bytes, blank.expanded, sizeof key.bytes) == 0);
}
