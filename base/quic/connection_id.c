#include "base/quic/connection_id.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/core/random.h"

#include <openssl/evp.h>

/* The block holds the proxy (4 bytes), the generation (2), the worker (2) and a nonce (8). */
enum { BLOCK_SIZE = QUIC_ID_SIZE - 1 };

/* Three bits for the key, and five for the length of the rest. */
static uint8_t first_octet(quic_id_kind kind) {
    return (uint8_t)(kind << 5 | BLOCK_SIZE);
}

bool quic_id_key_equal(const quic_id_key *a, const quic_id_key *b) {
    return a->proxy == b->proxy && CRYPTO_memcmp(a->secret, b->secret, sizeof a->secret) == 0;
}

static EVP_CIPHER_CTX *cipher_create(const quic_id_key *key, bool encrypts) {
    EVP_CIPHER_CTX *cipher = memory_checked(EVP_CIPHER_CTX_new());
    if (!EVP_CipherInit_ex(cipher, EVP_aes_128_ecb(), NULL, key->secret, NULL, encrypts))
        memory_fail();
    EVP_CIPHER_CTX_set_padding(cipher, 0);
    return cipher;
}

static void cipher_apply(EVP_CIPHER_CTX *cipher, const void *in, uint8_t out[BLOCK_SIZE]) {
    int size = 0;
    int is_done = EVP_CipherUpdate(cipher, out, &size, in, BLOCK_SIZE);
    ASSERT(is_done && size == BLOCK_SIZE);
}

void quic_id_codec_init(quic_id_codec *codec, quic_id_kind kind, const quic_id_key *key) {
    *codec = (quic_id_codec){kind, key->proxy, cipher_create(key, true), cipher_create(key, false)};
}

void quic_id_codec_free(quic_id_codec *codec) {
    EVP_CIPHER_CTX_free(codec->encrypt);
    EVP_CIPHER_CTX_free(codec->decrypt);
    *codec = (quic_id_codec){0};
}

void quic_id_encode(quic_id_codec *codec, quic_id_owner owner, uint8_t id[QUIC_ID_SIZE]) {
    uint8_t block[BLOCK_SIZE];
    integer_store(block, codec->proxy, 4);
    integer_store(block + 4, owner.generation, 2);
    integer_store(block + 6, owner.worker, 2);
    random_secure(block + 8, 8);
    id[0] = first_octet(codec->kind);
    cipher_apply(codec->encrypt, block, id + 1);
}

bool quic_id_has_form(span id, quic_id_kind kind) {
    return id.size == QUIC_ID_SIZE && (uint8_t)id.data[0] == first_octet(kind);
}

bool quic_id_decode(quic_id_codec *codec, span id, quic_id_owner *owner) {
    if (!quic_id_has_form(id, codec->kind))
        return false;
    uint8_t block[BLOCK_SIZE];
    cipher_apply(codec->decrypt, id.data + 1, block);
    cursor at = cursor_over(span_make(block, sizeof block));
    if (cursor_integer(&at, 4) != codec->proxy)
        return false;
    owner->generation = (uint16_t)cursor_integer(&at, 2);
    owner->worker = (uint16_t)cursor_integer(&at, 2);
    return true;
}
