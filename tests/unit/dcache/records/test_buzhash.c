#include "dcache/records/buzhash.h"
#include "tests/unit/unit.h"

TEST(test_hash_rotates_by_one_bit_and_mixes_in_each_byte) {
    buzhash hasher;
    buzhash_draw(&hasher, 1);
    uint64_t a = hasher.entries['a'], b = hasher.entries['b'];
    CU_ASSERT_EQUAL(buzhash_of(&hasher, SPAN("ab")), (a << 1 | a >> 63) ^ b);
}

TEST(test_each_seed_draws_another_hash) {
    buzhash one, other;
    buzhash_draw(&one, 1);
    buzhash_draw(&other, 2);
    CU_ASSERT_NOT_EQUAL(buzhash_of(&one, SPAN("key")), buzhash_of(&other, SPAN("key")));
}

TEST(test_bytes_a_word_apart_do_not_cancel) {
    buzhash hasher;
    buzhash_draw(&hasher, 1);
    char one[65] = {[0] = 'a', [64] = 'a'}, other[65] = {[0] = 'b', [64] = 'b'};
    CU_ASSERT_NOT_EQUAL(buzhash_of(&hasher, span_make(one, sizeof one)),
                        buzhash_of(&hasher, span_make(other, sizeof other)));
}
