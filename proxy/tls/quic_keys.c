#include "proxy/tls/quic_keys.h"

#include "base/core/memory.h"

#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/kdf.h>

#define POWER_OF_2(exponent) (UINT64_C(1) << (exponent))

static const quic_suite suites[] = {
    {"TLS_AES_128_GCM_SHA256", "SHA256", "AES-128-GCM", "AES-128-ECB", 32, 16, POWER_OF_2(23),
     POWER_OF_2(52)},
    {"TLS_AES_256_GCM_SHA384", "SHA384", "AES-256-GCM", "AES-256-ECB", 48, 32, POWER_OF_2(23),
     POWER_OF_2(52)},
    {"TLS_CHACHA20_POLY1305_SHA256", "SHA256", "ChaCha20-Poly1305", "ChaCha20", 32, 32,
     POWER_OF_2(62), POWER_OF_2(36)},
};

const quic_suite *const quic_initial_suite = &suites[0];

const quic_suite *quic_suite_named(const char *name) {
    for (size_t i = 0; i < COUNT_OF(suites); i++)
        if (strcmp(suites[i].name, name) == 0)
            return &suites[i];
    return NULL;
}

/* One step of HKDF. `other_name` says whether `other` is the salt or the info. */
static void hkdf(const quic_suite *suite, int mode, span key, const char *other_name, span other,
                 uint8_t *into, size_t size) {
    EVP_KDF *method = memory_checked(EVP_KDF_fetch(NULL, "HKDF", NULL));
    EVP_KDF_CTX *context = memory_checked(EVP_KDF_CTX_new(method));
    const OSSL_PARAM parameters[] = {
        OSSL_PARAM_construct_int(OSSL_KDF_PARAM_MODE, &mode),
        OSSL_PARAM_construct_utf8_string(OSSL_KDF_PARAM_DIGEST, (char *)suite->digest, 0),
        OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_KEY, (void *)key.data, key.size),
        OSSL_PARAM_construct_octet_string(other_name, (void *)other.data, other.size),
        OSSL_PARAM_END};
    ASSERT(EVP_KDF_derive(context, into, size, parameters) == 1);
    EVP_KDF_CTX_free(context);
    EVP_KDF_free(method);
}

/* HKDF-Expand-Label, with no context (RFC 8446 §7.1). `label` has its prefix. */
static void expand(const quic_secret *secret, span label, uint8_t *into, size_t size) {
    uint8_t info[32] = {0, (uint8_t)size, (uint8_t)label.size};
    ASSERT(3 + label.size < sizeof info);
    memcpy(info + 3, label.data, label.size);
    hkdf(secret->suite, EVP_KDF_HKDF_MODE_EXPAND_ONLY,
         span_make(secret->bytes, secret->suite->secret_size), OSSL_KDF_PARAM_INFO,
         span_make(info, 3 + label.size + 1), into, size);
}

static quic_secret expand_secret(const quic_secret *secret, span label) {
    quic_secret made = {.suite = secret->suite};
    expand(secret, label, made.bytes, made.suite->secret_size);
    return made;
}

void quic_initial_secrets(span id, quic_secret *client, quic_secret *server) {
    static const uint8_t salt[] = {0x38, 0x76, 0x2c, 0xf7, 0xf5, 0x59, 0x34, 0xb3, 0x4d, 0x17,
                                   0x9a, 0xe6, 0xa4, 0xc8, 0x0c, 0xad, 0xcc, 0xbb, 0x7f, 0x0a};
    quic_secret both = {.suite = quic_initial_suite};
    hkdf(both.suite, EVP_KDF_HKDF_MODE_EXTRACT_ONLY, id, OSSL_KDF_PARAM_SALT,
         span_make(salt, sizeof salt), both.bytes, both.suite->secret_size);
    *client = expand_secret(&both, SPAN("tls13 client in"));
    *server = expand_secret(&both, SPAN("tls13 server in"));
}

quic_secret quic_secret_next(const quic_secret *secret) {
    return expand_secret(secret, SPAN("tls13 quic ku"));
}

static EVP_CIPHER_CTX *start_cipher(const char *name, const void *key, bool encrypts) {
    EVP_CIPHER *cipher = memory_checked(EVP_CIPHER_fetch(NULL, name, NULL));
    EVP_CIPHER_CTX *context = memory_checked(EVP_CIPHER_CTX_new());
    ASSERT(EVP_CipherInit_ex2(context, cipher, key, NULL, encrypts, NULL));
    EVP_CIPHER_free(cipher);
    return context;
}

static EVP_CIPHER_CTX *derive_cipher(const quic_secret *secret, span label, const char *name,
                                     bool encrypts) {
    uint8_t key[EVP_MAX_KEY_LENGTH];
    expand(secret, label, key, secret->suite->key_size);
    EVP_CIPHER_CTX *context = start_cipher(name, key, encrypts);
    explicit_bzero(key, sizeof key);
    return context;
}

EVP_CIPHER_CTX *quic_key_from_bytes(const quic_suite *suite, const void *key, bool seals) {
    return start_cipher(suite->aead, key, seals);
}

EVP_CIPHER_CTX *quic_key_derive(const quic_secret *secret, quic_key_use use,
                                uint8_t iv[QUIC_IV_SIZE]) {
    bool is_tls = use == QUIC_SEALS_RECORDS;
    expand(secret, is_tls ? SPAN("tls13 iv") : SPAN("tls13 quic iv"), iv, QUIC_IV_SIZE);
    return derive_cipher(secret, is_tls ? SPAN("tls13 key") : SPAN("tls13 quic key"),
                         secret->suite->aead, use != QUIC_OPENS_PACKETS);
}

EVP_CIPHER_CTX *quic_header_key_derive(const quic_secret *secret) {
    return derive_cipher(secret, SPAN("tls13 quic hp"), secret->suite->header_cipher, true);
}

static bool update(EVP_CIPHER_CTX *key, uint8_t *into, span bytes) {
    int size;
    return bytes.size == 0 ||
           EVP_CipherUpdate(key, into, &size, (const uint8_t *)bytes.data, (int)bytes.size);
}

void quic_key_seal(EVP_CIPHER_CTX *key, const uint8_t nonce[QUIC_IV_SIZE], span header, span plain,
                   uint8_t *into) {
    int size;
    OSSL_PARAM tag[] = {
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, into + plain.size, QUIC_TAG_SIZE),
        OSSL_PARAM_END};
    ASSERT(EVP_EncryptInit_ex2(key, NULL, NULL, nonce, NULL) && update(key, NULL, header) &&
           update(key, into, plain) && EVP_EncryptFinal_ex(key, into + plain.size, &size) &&
           EVP_CIPHER_CTX_get_params(key, tag));
}

bool quic_key_open(EVP_CIPHER_CTX *key, const uint8_t nonce[QUIC_IV_SIZE], span header, span sealed,
                   uint8_t *into) {
    if (sealed.size < QUIC_TAG_SIZE)
        return false;
    int size;
    span hidden = span_first(sealed, sealed.size - QUIC_TAG_SIZE);
    const OSSL_PARAM tag[] = {OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG,
                                                      (void *)(sealed.data + hidden.size),
                                                      QUIC_TAG_SIZE),
                              OSSL_PARAM_END};
    return EVP_DecryptInit_ex2(key, NULL, NULL, nonce, NULL) && update(key, NULL, header) &&
           update(key, into, hidden) && EVP_CIPHER_CTX_set_params(key, tag) &&
           EVP_DecryptFinal_ex(key, into + hidden.size, &size) > 0;
}

/* AES encrypts the sample. ChaCha20 takes it as its counter and nonce, and encrypts zeros (RFC 9001
 * §5.4.3, §5.4.4). */
void quic_header_mask(EVP_CIPHER_CTX *key, const uint8_t sample[QUIC_SAMPLE_SIZE],
                      uint8_t mask[QUIC_MASK_SIZE]) {
    uint8_t block[2 * QUIC_SAMPLE_SIZE] = {0};
    if (EVP_CIPHER_CTX_get_block_size(key) == QUIC_SAMPLE_SIZE)
        ASSERT(update(key, block, span_make(sample, QUIC_SAMPLE_SIZE)));
    else
        ASSERT(EVP_EncryptInit_ex2(key, NULL, NULL, sample, NULL) &&
               update(key, block, span_make(block, QUIC_MASK_SIZE)));
    memcpy(mask, block, QUIC_MASK_SIZE);
}

void quic_nonce(const uint8_t iv[QUIC_IV_SIZE], uint64_t number, uint8_t nonce[QUIC_IV_SIZE]) {
    for (size_t i = QUIC_IV_SIZE; i > 0; i--, number >>= 8)
        nonce[i - 1] = iv[i - 1] ^ (uint8_t)number;
}
