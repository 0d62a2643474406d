#include "tests/unit/base/provider/both.h"
#include "tests/unit/unit.h"

#include <openssl/kdf.h>
#include <openssl/params.h>

enum { EXTRACT = EVP_KDF_HKDF_MODE_EXTRACT_ONLY, EXPAND = EVP_KDF_HKDF_MODE_EXPAND_ONLY };

/* An input with no `data` is left out. */
typedef struct derivation {
    int mode;
    const char *hash;
    size_t size;
    span label, key, salt, data;
} derivation;

static bool derive(OSSL_LIB_CTX *library, int side, derivation given, uint8_t *out) {
    const char *names[] = {"prefix", "label", "key", "salt", "data"};
    span inputs[] = {SPAN("tls13 "), given.label, given.key, given.salt, given.data};
    OSSL_PARAM params[8] = {OSSL_PARAM_construct_int("mode", &given.mode),
                            OSSL_PARAM_construct_utf8_string("digest", (char *)given.hash, 0)};
    for (size_t i = 0, count = 2; i < COUNT_OF(inputs); i++)
        if (inputs[i].data)
            params[count++] =
                OSSL_PARAM_construct_octet_string(names[i], (void *)inputs[i].data, inputs[i].size);
    EVP_KDF *kdf = EVP_KDF_fetch(library, "TLS13-KDF", side_queries[side]);
    REQUIRE(kdf);
    EVP_KDF_CTX *context = EVP_KDF_CTX_new(kdf);
    bool is_done = EVP_KDF_derive(context, out, given.size, params) > 0;
    EVP_KDF_CTX_free(context);
    EVP_KDF_free(kdf);
    return is_done;
}

static span expect(OSSL_LIB_CTX *library, derivation given, const char *hex, uint8_t *out) {
    uint8_t room[32];
    given.hash = "SHA2-256";
    given.size = sizeof room;
    REQUIRE(derive(library, OURS, given, out));
    CU_ASSERT(span_equal(span_make(out, given.size), from_hex(hex, room)));
    return span_make(out, given.size);
}

TEST(test_key_schedule_of_rfc_8448) {
    OSSL_LIB_CTX *library = both_open();
    uint8_t room[6][32];
    span shared =
        from_hex("8bd4054fb55b9d63fdfbacf9f04b9f0d35e6d63f537563efd46272900f89492d", room[0]);
    span hellos =
        from_hex("860c06edc07858ee8e78f0e7428c58edd6b43f2ca3e6e95f02ed063cf0e1cad8", room[1]);
    span early =
        expect(library, (derivation){EXTRACT, .label = SPAN("derived")},
               "33ad0a1c607ec03b09e6cd9893680ce210adf300aa1f2660e1b22e10f170f92a", room[2]);
    span handshake = expect(
        library, (derivation){EXTRACT, .label = SPAN("derived"), .key = shared, .salt = early},
        "1dc826e93606aa6fdc0aadc12f741b01046aa6b99f691ed221a9f0ca043fbeac", room[3]);
    expect(library,
           (derivation){EXPAND, .label = SPAN("s hs traffic"), .key = handshake, .data = hellos},
           "b67b7d690cc16c4e75e54213cb2d37b4e9c912bcded9105d42befd59d391ad38", room[4]);
    expect(library, (derivation){EXTRACT, .label = SPAN("derived"), .salt = handshake},
           "18df06843d13a08bf2a449844c5f8a478001bc4d4c627984d5a41da8d0402919", room[5]);
    both_close(library);
}

TEST(test_seeded_derivations_agree_with_openssl) {
    static const derivation kinds[] = {{.hash = "SHA2-256", .size = 32},
                                       {.hash = "SHA2-384", .size = 48},
                                       {.hash = "sha512", .size = 64}};
    OSSL_LIB_CTX *library = both_open();
    random_sequence chance = {1};
    for (size_t i = 0; i < 3000; i++) {
        uint8_t bytes[4][300], out[SIDES][500];
        fill_seeded(&chance, bytes, sizeof bytes);
        derivation given = kinds[i % COUNT_OF(kinds)];
        given.mode = i % 2 ? EXTRACT : EXPAND;
        given.label = span_make(bytes[0], 1 + random_below(&chance, 249));
        if (given.mode == EXPAND || random_chance(&chance, 0.8))
            given.key = span_make(bytes[1], 1 + random_below(&chance, 300));
        if (random_chance(&chance, 0.8))
            given.salt = span_make(bytes[2], given.size);
        if (random_chance(&chance, 0.8))
            given.data = span_make(bytes[3], random_below(&chance, 256));
        if (given.mode == EXPAND)
            given.size = 1 + i / 6;
        for (int side = 0; side < SIDES; side++)
            REQUIRE(derive(library, side, given, out[side]));
        CU_ASSERT(memcmp(out[OURS], out[THEIRS], given.size) == 0);
    }
    both_close(library);
}

TEST(test_impossible_derivations_are_refused) {
    static uint8_t bytes[255 * 32 + 1];
    span key = span_make(bytes, 32);
    const derivation bad[] = {
        {EXPAND, "SHA2-256", 32, .label = SPAN("no key")},
        {EXPAND, "SHA2-256", 32, .label = span_make(bytes, 250), .key = key},
        {EXPAND, "SHA2-256", 32, .label = SPAN("x"), .key = key, .data = span_make(bytes, 256)},
        {EXPAND, "SHA2-256", sizeof bytes, .label = SPAN("x"), .key = key},
        {EXPAND, "no such hash", 32, .label = SPAN("x"), .key = key},
        {EXTRACT, "SHA2-256", 31, .label = SPAN("x"), .key = key},
        {EVP_KDF_HKDF_MODE_EXTRACT_AND_EXPAND, "SHA2-256", 32, .label = SPAN("x"), .key = key},
    };
    OSSL_LIB_CTX *library = both_open();
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        for (int side = 0; side < SIDES; side++)
            CU_ASSERT_FALSE(derive(library, side, bad[i], bytes));
    both_close(library);
}
