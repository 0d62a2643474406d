#include "proxy/steps/password_hash.h"
#include "tests/unit/unit.h"

/* Of "secret", by openssl passwd, libxcrypt and Python. The end-to-end tests use htpasswd. */
static const char *const hashes[] = {
    "$apr1$abc$PZF73YJz5hJ9yyI.7OP.R.",
    "$1$abc$iCQ2D3nhptRYi27fDYv2s1",
    "$y$j9T$saltsaltsalt$AnbE4uovRUrp5W/7h65lVXbBxJijULPRqRjd39xI5w9",
    "{SSHA}gVK8WC9YyFT1gMsQHTGCgT3sSv5zYWx0",
    "{PLAIN}secret",
};

TEST(test_password_hash_takes_only_its_own_password) {
    for (size_t i = 0; i < COUNT_OF(hashes); i++) {
        fault why;
        REQUIRE(password_hash_check(hashes[i], &why));
        CU_ASSERT(password_hash_matches(hashes[i], "secret"));
        CU_ASSERT(!password_hash_matches(hashes[i], "secre"));
        CU_ASSERT(!password_hash_matches(hashes[i], ""));
        CU_ASSERT(!password_hash_matches(hashes[i], hashes[i]));
    }
}

TEST(test_password_hash_that_is_cut_short_matches_nothing) {
    for (size_t i = 0; i < COUNT_OF(hashes); i++) {
        char cut[128] = "";
        for (size_t size = 0; size < strlen(hashes[i]); size++) {
            fault why;
            CU_ASSERT(!password_hash_check(cut, &why) || !password_hash_matches(cut, "secret"));
            cut[size] = hashes[i][size];
        }
    }
}
