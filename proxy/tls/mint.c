#include "proxy/tls/mint.h"

#include "base/core/memory.h"
#include "base/core/random.h"

#include <openssl/core_names.h>

enum { TAG_SIZE = 6, SIPHASH_KEY_SIZE = 16, SIPHASH_SIZE = 16 };

void mint_init(mint *maker) {
    EVP_MAC *siphash = memory_checked(EVP_MAC_fetch(NULL, OSSL_MAC_NAME_SIPHASH, NULL));
    *maker = (mint){.tagger = memory_checked(EVP_MAC_CTX_new(siphash))};
    EVP_MAC_free(siphash);
}

void mint_free(mint *maker) {
    EVP_MAC_CTX_free(maker->tagger);
    explicit_bzero(maker, sizeof *maker);
}

void mint_random(mint *maker, uint8_t *bytes, size_t size) {
    if (maker->pool_left < size) {
        random_secure(maker->pool, sizeof maker->pool);
        maker->pool_left = sizeof maker->pool;
    }
    maker->pool_left -= size;
    memcpy(bytes, maker->pool + maker->pool_left, size);
}

static void compute_tag(mint *maker, size_t secret, span body, uint8_t tag[SIPHASH_SIZE]) {
    size_t size;
    ASSERT(EVP_MAC_init(maker->tagger, maker->secrets.items[secret], SIPHASH_KEY_SIZE, NULL) &&
           EVP_MAC_update(maker->tagger, (const uint8_t *)body.data, body.size) &&
           EVP_MAC_final(maker->tagger, tag, &size, SIPHASH_SIZE));
}

void mint_name(mint *maker, uint8_t *name, size_t size) {
    uint8_t tag[SIPHASH_SIZE];
    size_t body_size = size - TAG_SIZE;
    mint_random(maker, name, body_size);
    compute_tag(maker, 0, span_make(name, body_size), tag);
    memcpy(name + body_size, tag, TAG_SIZE);
}

bool mint_recognises(mint *maker, span name) {
    if (name.size <= TAG_SIZE)
        return false;
    span body = span_first(name, name.size - TAG_SIZE);
    for (size_t i = 0; i < maker->secrets.count; i++) {
        uint8_t tag[SIPHASH_SIZE];
        compute_tag(maker, i, body, tag);
        if (CRYPTO_memcmp(tag, name.data + body.size, TAG_SIZE) == 0)
            return true;
    }
    return false;
}
