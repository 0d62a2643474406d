/* QUIC's keys and packet protection (RFC 9001 §5), by OpenSSL's ciphers. No I/O. A key belongs to
 * one thread. */
#pragma once

#include "base/core/span.h"

#include <openssl/types.h>

enum { QUIC_IV_SIZE = 12, QUIC_TAG_SIZE = 16, QUIC_SECRET_MOST = 48 };
enum { QUIC_SAMPLE_SIZE = 16, QUIC_MASK_SIZE = 5 };

typedef struct quic_suite {
    const char *name; /* TLS 1.3's */
    const char *digest, *aead, *header_cipher;
    size_t secret_size, key_size;
    uint64_t most_sealed, most_forged; /* packets (RFC 9001 §6.6) */
} quic_suite;

/* NULL for a suite that we do not use with QUIC. */
const quic_suite *quic_suite_named(const char *name);

/* That of Initial packets, Retry packets and our tokens. */
extern const quic_suite *const quic_initial_suite;

typedef struct quic_secret {
    const quic_suite *suite;
    uint8_t bytes[QUIC_SECRET_MOST]; /* the suite's `secret_size` of them */
} quic_secret;

/* For version 1, from the destination ID of the client's Initial packet. */
void quic_initial_secrets(span id, quic_secret *client, quic_secret *server);

/* What a key update makes of it. */
quic_secret quic_secret_next(const quic_secret *secret);

/* What a secret is to protect. A TLS record has the same cipher, under other labels. */
typedef enum quic_key_use {
    QUIC_SEALS_PACKETS,
    QUIC_OPENS_PACKETS,
    QUIC_SEALS_RECORDS
} quic_key_use;

/* The results of the next three are freed by EVP_CIPHER_CTX_free. */
EVP_CIPHER_CTX *quic_key_derive(const quic_secret *secret, quic_key_use use,
                                uint8_t iv[QUIC_IV_SIZE]);
EVP_CIPHER_CTX *quic_key_from_bytes(const quic_suite *suite, const void *key, bool seals);
EVP_CIPHER_CTX *quic_header_key_derive(const quic_secret *secret);

/* Writes QUIC_TAG_SIZE bytes more than `plain` has. `into` may be where `plain` is. */
void quic_key_seal(EVP_CIPHER_CTX *key, const uint8_t nonce[QUIC_IV_SIZE], span header, span plain,
                   uint8_t *into);

/* Writes QUIC_TAG_SIZE bytes less than `sealed` has. False if it is forged. */
MUST_USE bool quic_key_open(EVP_CIPHER_CTX *key, const uint8_t nonce[QUIC_IV_SIZE], span header,
                            span sealed, uint8_t *into);

void quic_header_mask(EVP_CIPHER_CTX *key, const uint8_t sample[QUIC_SAMPLE_SIZE],
                      uint8_t mask[QUIC_MASK_SIZE]);

/* The nonce of the packet or record with this number. */
void quic_nonce(const uint8_t iv[QUIC_IV_SIZE], uint64_t number, uint8_t nonce[QUIC_IV_SIZE]);
