/* HMAC (RFC 2104) over OpenSSL's SHA-2, for the provider's key derivations. EVP would look the hash
 * up by name and allocate for every message, which costs more than hashing so few bytes. */
#pragma once

#include "base/core/span.h"

#include <openssl/sha.h>

enum { HMAC_LARGEST_SIZE = SHA512_DIGEST_LENGTH };

/* The value of each is its digest's size. TLS 1.2 and 1.3 use the first two. */
typedef enum hmac_hash {
    HMAC_NO_HASH = 0,
    HMAC_SHA_256 = SHA256_DIGEST_LENGTH,
    HMAC_SHA_384 = SHA384_DIGEST_LENGTH,
    HMAC_SHA_512 = SHA512_DIGEST_LENGTH,
} hmac_hash;

/* Takes OpenSSL's names. HMAC_NO_HASH for any other hash. */
hmac_hash hmac_hash_named(span name);

/* Writes the digest of no bytes. */
void hmac_hash_nothing(hmac_hash hash, uint8_t *out);

typedef union hash_state {
    SHA256_CTX narrow;
    SHA512_CTX wide;
} hash_state;

/* The hash's states after each padded key. It is as secret as the key, so wipe it after use. */
typedef struct hmac_key {
    hmac_hash hash;
    hash_state inner, outer;
} hmac_key;

void hmac_key_init(hmac_key *key, hmac_hash hash, span secret);

/* Of `first` followed by `second`. `out` may overlap them. */
void hmac_compute(const hmac_key *key, span first, span second, uint8_t *out);
