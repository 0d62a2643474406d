/* OpenSSL 3 deprecates the calls of SHA256_Init(3) in favour of EVP, but keeps them. They run the
 * same code as its default provider does. */
#define OPENSSL_API_COMPAT 10101

#include "base/provider/hmac.h"

enum { INNER_PAD = 0x36, OUTER_PAD = 0x5c };

hmac_hash hmac_hash_named(span name) {
    /* The first two are how libssl asks. */
    static const struct {
        span name;
        hmac_hash hash;
    } known[] = {
        {SPAN_INIT("SHA2-256"), HMAC_SHA_256}, {SPAN_INIT("SHA2-384"), HMAC_SHA_384},
        {SPAN_INIT("SHA2-512"), HMAC_SHA_512}, {SPAN_INIT("SHA-256"), HMAC_SHA_256},
        {SPAN_INIT("SHA-384"), HMAC_SHA_384},  {SPAN_INIT("SHA-512"), HMAC_SHA_512},
        {SPAN_INIT("SHA256"), HMAC_SHA_256},   {SPAN_INIT("SHA384"), HMAC_SHA_384},
        {SPAN_INIT("SHA512"), HMAC_SHA_512},
    };
    for (size_t i = 0; i < COUNT_OF(known); i++)
        if (span_equal_nocase(name, known[i].name))
            return known[i].hash;
    return HMAC_NO_HASH;
}

static void hash_begin(hmac_hash hash, hash_state *state) {
    ASSERT(hash == HMAC_SHA_256   ? SHA256_Init(&state->narrow)
           : hash == HMAC_SHA_384 ? SHA384_Init(&state->wide)
                                  : SHA512_Init(&state->wide));
}

static void hash_add(hmac_hash hash, hash_state *state, span bytes) {
    ASSERT(hash == HMAC_SHA_256   ? SHA256_Update(&state->narrow, bytes.data, bytes.size)
           : hash == HMAC_SHA_384 ? SHA384_Update(&state->wide, bytes.data, bytes.size)
                                  : SHA512_Update(&state->wide, bytes.data, bytes.size));
}

static void hash_end(hmac_hash hash, hash_state *state, uint8_t *out) {
    ASSERT(hash == HMAC_SHA_256   ? SHA256_Final(out, &state->narrow)
           : hash == HMAC_SHA_384 ? SHA384_Final(out, &state->wide)
                                  : SHA512_Final(out, &state->wide));
}

void hmac_hash_nothing(hmac_hash hash, uint8_t *out) {
    hash_state state;
    hash_begin(hash, &state);
    hash_end(hash, &state, out);
}

void hmac_key_init(hmac_key *key, hmac_hash hash, span secret) {
    uint8_t block[SHA512_CBLOCK] = {0};
    span padded = span_make(block, hash == HMAC_SHA_256 ? SHA256_CBLOCK : SHA512_CBLOCK);
    key->hash = hash;
    if (secret.size > padded.size) {
        hash_begin(hash, &key->inner);
        hash_add(hash, &key->inner, secret);
        hash_end(hash, &key->inner, block);
    } else if (secret.size > 0) {
        memcpy(block, secret.data, secret.size);
    }

    for (size_t i = 0; i < sizeof block; i++)
        block[i] ^= INNER_PAD;
    hash_begin(hash, &key->inner);
    hash_add(hash, &key->inner, padded);
    for (size_t i = 0; i < sizeof block; i++)
        block[i] ^= INNER_PAD ^ OUTER_PAD;
    hash_begin(hash, &key->outer);
    hash_add(hash, &key->outer, padded);
    explicit_bzero(block, sizeof block);
}

void hmac_compute(const hmac_key *key, span first, span second, uint8_t *out) {
    hash_state state = key->inner;
    hash_add(key->hash, &state, first);
    hash_add(key->hash, &state, second);
    hash_end(key->hash, &state, out);
    state = key->outer;
    hash_add(key->hash, &state, span_make(out, key->hash));
    hash_end(key->hash, &state, out);
    explicit_bzero(&state, sizeof state);
}
