#include "communicator/seal.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"

#include <limits.h>
#include <openssl/evp.h>

enum { KEY_SIZE = 32, IV_SIZE = 12 };

struct sealer {
    EVP_CIPHER_CTX *context;
};

sealer *sealer_create(const farm_key *key, const char *purpose, span salt) {
    uint8_t derived[KEY_SIZE];
    farm_key_derive(key, purpose, salt, derived, sizeof derived);
    sealer *cipher = NEW(sealer);
    cipher->context = memory_checked(EVP_CIPHER_CTX_new());
    ASSERT(EVP_EncryptInit_ex(cipher->context, EVP_aes_256_gcm(), NULL, derived, NULL) == 1);
    explicit_bzero(derived, sizeof derived);
    return cipher;
}

void sealer_destroy(sealer *cipher) {
    if (!cipher)
        return;
    EVP_CIPHER_CTX_free(cipher->context);
    free(cipher);
}

/* Everything but the tag. */
static void transform(sealer *cipher, bool sealing, uint64_t nonce, span clear, span in,
                      void *out) {
    uint8_t iv[IV_SIZE];
    int written;
    integer_store(iv, nonce, sizeof iv);
    ASSERT(clear.size <= INT_MAX && in.size <= INT_MAX);
    ASSERT(EVP_CipherInit_ex(cipher->context, NULL, NULL, NULL, iv, sealing) == 1);
    if (clear.size > 0)
        ASSERT(EVP_CipherUpdate(cipher->context, NULL, &written, (const uint8_t *)clear.data,
                                (int)clear.size) == 1);
    if (in.size > 0)
        ASSERT(EVP_CipherUpdate(cipher->context, out, &written, (const uint8_t *)in.data,
                                (int)in.size) == 1);
}

void sealer_seal(sealer *cipher, uint64_t nonce, span clear, span plain, void *out) {
    uint8_t *tag = (uint8_t *)out + plain.size;
    int written;
    transform(cipher, true, nonce, clear, plain, out);
    ASSERT(EVP_CipherFinal_ex(cipher->context, tag, &written) == 1);
    ASSERT(EVP_CIPHER_CTX_ctrl(cipher->context, EVP_CTRL_AEAD_GET_TAG, SEAL_TAG_SIZE, tag) == 1);
}

bool sealer_open(sealer *cipher, uint64_t nonce, span clear, span sealed, void *out) {
    if (sealed.size < SEAL_TAG_SIZE)
        return false;
    size_t size = sealed.size - SEAL_TAG_SIZE;
    uint8_t tag[SEAL_TAG_SIZE];
    int written;
    memcpy(tag, sealed.data + size, sizeof tag);
    transform(cipher, false, nonce, clear, span_first(sealed, size), out);
    ASSERT(EVP_CIPHER_CTX_ctrl(cipher->context, EVP_CTRL_AEAD_SET_TAG, sizeof tag, tag) == 1);
    return EVP_CipherFinal_ex(cipher->context, tag, &written) == 1;
}
