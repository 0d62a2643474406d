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

#define DIGITS_22 "0123456789012345678901"
#define DIGITS_43 DIGITS_22 "012345678901234567890"

TEST(test_password_hash_of_every_scheme_has_a_highest_cost) {
    static const struct {
        const char *highest, *too_high;
    } costs[] = {
        {"$2y$17$0123456789" DIGITS_43, "$2y$18$0123456789" DIGITS_43},
        {"$5$rounds=10000000$salt$" DIGITS_43, "$5$rounds=10000001$salt$" DIGITS_43},
        {"$sha1$10000000$salt$012345" DIGITS_22, "$sha1$10000001$salt$012345" DIGITS_22},
        {"$md5,rounds=10000000$salt$$" DIGITS_22, "$md5,rounds=10000001$salt$$" DIGITS_22},
        {"$y$jFT$salt$" DIGITS_43, "$y$jGT$salt$" DIGITS_43},
        {"$y$jFT$salt$" DIGITS_43, "$y$j9T/z$salt$" DIGITS_43},
        {"$gy$jFT$salt$" DIGITS_43, "$gy$jFU$salt$" DIGITS_43},
        {"$7$GU..../....salt$" DIGITS_43, "$7$HU..../....salt$" DIGITS_43},
        {"$7$FU....0....salt$" DIGITS_43, "$7$GU....0....salt$" DIGITS_43},
    };
    for (size_t i = 0; i < COUNT_OF(costs); i++) {
        fault why;
        CU_ASSERT(password_hash_check(costs[i].highest, &why));
        CU_ASSERT(!password_hash_check(costs[i].too_high, &why));
    }
}
