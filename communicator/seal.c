#include "communicator/seal.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"

#include <limits.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>

enum { KEY_SIZE = 32, IV_SIZE = 12 };

struct sealer {
    EVP_CIPHER_CTX *context;
    EVP_MAC_CTX *hedger; /* NULL until needed */
    uint8_t hedge_key[KEY_SIZE];
};

static const uint8_t no_hedge[SEAL_HEDGE_SIZE];

sealer *sealer_create(const farm_key *key, const char *purpose, span salt) {
    uint8_t derived[2 * KEY_SIZE];
    farm_key_derive(key, purpose, salt, derived, sizeof derived);
    sealer *cipher = NEW(sealer);
    cipher->context = memory_checked(EVP_CIPHER_CTX_new());
    ASSERT(EVP_EncryptInit_ex(cipher->context, EVP_aes_256_gcm(), NULL, derived, NULL) == 1);
    memcpy(cipher->hedge_key, derived + KEY_SIZE, KEY_SIZE);
    explicit_bzero(derived, sizeof derived);
    return cipher;
}

void sealer_destroy(sealer *cipher) {
    if (!cipher)
        return;
    EVP_CIPHER_CTX_free(cipher->context);
    EVP_MAC_CTX_free(cipher->hedger);
    memory_free_secret(cipher, sizeof *cipher);
}

/* Everything but the tag. */
static void transform(sealer *cipher, bool sealing, const void *hedge, uint64_t nonce, span clear,
                      span in, void *out) {
    uint8_t iv[IV_SIZE];
    int written;
    memcpy(iv, hedge, SEAL_HEDGE_SIZE);
    integer_store(iv + SEAL_HEDGE_SIZE, nonce, sizeof nonce);
    ASSERT(clear.size <= INT_MAX && in.size <= INT_MAX);
    ASSERT(EVP_CipherInit_ex(cipher->context, NULL, NULL, NULL, iv, sealing) == 1);
    if (clear.size > 0)
        ASSERT(EVP_CipherUpdate(cipher->context, NULL, &written, (const uint8_t *)clear.data,
                                (int)clear.size) == 1);
    if (in.size > 0)
        ASSERT(EVP_CipherUpdate(cipher->context, out, &written, (const uint8_t *)in.data,
                                (int)in.size) == 1);
}

static void seal(sealer *cipher, const void *hedge, uint64_t nonce, span clear, span plain,
                 void *out) {
    uint8_t *tag = (uint8_t *)out + plain.size;
    int written;
    transform(cipher, true, hedge, nonce, clear, plain, out);
    ASSERT(EVP_CipherFinal_ex(cipher->context, tag, &written) == 1);
    ASSERT(EVP_CIPHER_CTX_ctrl(cipher->context, EVP_CTRL_AEAD_GET_TAG, SEAL_TAG_SIZE, tag) == 1);
}

static bool unseal(sealer *cipher, const void *hedge, uint64_t nonce, span clear, span sealed,
                   void *out) {
    if (sealed.size < SEAL_TAG_SIZE)
        return false;
    size_t size = sealed.size - SEAL_TAG_SIZE;
    uint8_t tag[SEAL_TAG_SIZE];
    int written;
    memcpy(tag, sealed.data + size, sizeof tag);
    transform(cipher, false, hedge, nonce, clear, span_first(sealed, size), out);
    ASSERT(EVP_CIPHER_CTX_ctrl(cipher->context, EVP_CTRL_AEAD_SET_TAG, sizeof tag, tag) == 1);
    return EVP_CipherFinal_ex(cipher->context, tag, &written) == 1;
}

void sealer_seal(sealer *cipher, uint64_t nonce, span clear, span plain, void *out) {
    seal(cipher, no_hedge, nonce, clear, plain, out);
}

bool sealer_open(sealer *cipher, uint64_t nonce, span clear, span sealed, void *out) {
    return unseal(cipher, no_hedge, nonce, clear, sealed, out);
}

static EVP_MAC_CTX *create_hedger(void) {
    OSSL_PARAM digest[] = {OSSL_PARAM_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 6),
                           OSSL_PARAM_END};
    EVP_MAC *hmac = memory_checked(EVP_MAC_fetch(NULL, OSSL_MAC_NAME_HMAC, NULL));
    EVP_MAC_CTX *hedger = memory_checked(EVP_MAC_CTX_new(hmac));
    EVP_MAC_free(hmac);
    ASSERT(EVP_MAC_CTX_set_params(hedger, digest) == 1);
    return hedger;
}

void sealer_seal_hedged(sealer *cipher, uint64_t nonce, span clear, span plain, void *out) {
    uint8_t mac[EVP_MAX_MD_SIZE];
    size_t size;
    if (!cipher->hedger)
        cipher->hedger = create_hedger();
    ASSERT(EVP_MAC_init(cipher->hedger, cipher->hedge_key, KEY_SIZE, NULL) &&
           EVP_MAC_update(cipher->hedger, (const uint8_t *)clear.data, clear.size) &&
           EVP_MAC_update(cipher->hedger, (const uint8_t *)plain.data, plain.size) &&
           EVP_MAC_final(cipher->hedger, mac, &size, sizeof mac));
    seal(cipher, mac, nonce, clear, plain, out);
    memcpy((char *)out + plain.size + SEAL_TAG_SIZE, mac, SEAL_HEDGE_SIZE);
}

bool sealer_open_hedged(sealer *cipher, uint64_t nonce, span clear, span sealed, void *out) {
    if (sealed.size < SEAL_HEDGE_SIZE)
        return false;
    size_t size = sealed.size - SEAL_HEDGE_SIZE;
    return unseal(cipher, sealed.data + size, nonce, clear, span_first(sealed, size), out);
}
