#include "tests/unit/base/provider/both.h"
#include "tests/unit/unit.h"

#include <openssl/kdf.h>
#include <openssl/params.h>

enum { SEED_COUNT = 5 };

/* As libssl does, this gives every seed, even one with no `data`. */
typedef struct derivation {
    const char *hash;
    size_t size;
    span secret, seeds[SEED_COUNT];
} derivation;

static OSSL_PARAM octets(const char *key, span bytes) {
    return OSSL_PARAM_construct_octet_string(key, (void *)bytes.data, bytes.size);
}

static EVP_KDF_CTX *open_prf(OSSL_LIB_CTX *library, int side) {
    EVP_KDF *kdf = EVP_KDF_fetch(library, "TLS1-PRF", side_queries[side]);
    REQUIRE(kdf);
    EVP_KDF_CTX *context = EVP_KDF_CTX_new(kdf);
    EVP_KDF_free(kdf);
    return context;
}

static bool derive_in(EVP_KDF_CTX *context, const derivation *given, uint8_t *out) {
    OSSL_PARAM params[SEED_COUNT + 3] = {0}, *next = params;
    if (given->hash)
        *next++ = OSSL_PARAM_construct_utf8_string("digest", (char *)given->hash, 0);
    if (given->secret.data)
        *next++ = octets("secret", given->secret);
    for (size_t i = 0; i < SEED_COUNT; i++)
        *next++ = octets("seed", given->seeds[i]);
    return EVP_KDF_derive(context, out, given->size, params) > 0;
}

static bool derive(OSSL_LIB_CTX *library, int side, const derivation *given, uint8_t *out) {
    EVP_KDF_CTX *context = open_prf(library, side);
    bool is_done = derive_in(context, given, out);
    EVP_KDF_CTX_free(context);
    return is_done;
}

TEST(test_seeded_prfs_agree_with_openssl) {
    static const char *const hashes[] = {"SHA2-256", "SHA2-384", "sha512", "SHA256", "SHA-384"};
    OSSL_LIB_CTX *library = both_open();
    random_sequence chance = {1};
    for (size_t i = 0; i < 2000; i++) {
        uint8_t secret[300], seeds[SEED_COUNT][100], out[SIDES][402] = {0};
        fill_seeded(&chance, secret, sizeof secret);
        fill_seeded(&chance, seeds, sizeof seeds);
        derivation given = {.hash = hashes[i % COUNT_OF(hashes)],
                            .size = 1 + i / 5,
                            .secret = span_make(secret, 1 + random_below(&chance, sizeof secret))};
        for (size_t j = 0; j < SEED_COUNT; j++)
            if (j == 0 || random_chance(&chance, 0.6))
                given.seeds[j] = span_make(seeds[j], 1 + random_below(&chance, i % 2 ? 100 : 30));
        for (int side = 0; side < SIDES; side++)
            REQUIRE(derive(library, side, &given, out[side]));
        CU_ASSERT(memcmp(out[OURS], out[THEIRS], sizeof out[0]) == 0);
    }
    both_close(library);
}

TEST(test_prf_keeps_its_parameters_until_it_is_reset) {
    const derivation first = {"SHA2-256", 48, SPAN("secret"), {SPAN("label")}};
    const derivation more = {.size = 48, .seeds = {SPAN("more seed")}};
    OSSL_LIB_CTX *library = both_open();
    uint8_t out[SIDES][48];
    for (int side = 0; side < SIDES; side++) {
        EVP_KDF_CTX *context = open_prf(library, side);
        CU_ASSERT(derive_in(context, &first, out[side]) && derive_in(context, &more, out[side]));
        EVP_KDF_CTX_reset(context);
        CU_ASSERT_FALSE(derive_in(context, &more, out[side]));
        EVP_KDF_CTX_free(context);
    }
    CU_ASSERT(memcmp(out[OURS], out[THEIRS], sizeof out[0]) == 0);
    both_close(library);
}

TEST(test_impossible_prfs_are_refused) {
    const derivation bad[] = {
        {NULL, 12, SPAN("secret"), {SPAN("no hash")}},
        {"no such hash", 12, SPAN("secret"), {SPAN("seed")}},
        {"SHA2-256", 12, .seeds = {SPAN("no secret")}},
        {"SHA2-256", 12, .secret = SPAN("no seed")},
        {"SHA2-256", 0, SPAN("secret"), {SPAN("no output")}},
    };
    OSSL_LIB_CTX *library = both_open();
    uint8_t out[12];
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        for (int side = 0; side < SIDES; side++)
            CU_ASSERT_FALSE(derive(library, side, &bad[i], out));
    both_close(library);
}
