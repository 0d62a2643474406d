#include "proxy/tls/session_id.h"

#include "base/core/memory.h"
#include "base/core/random.h"

#include <openssl/core_names.h>
#include <openssl/err.h>

enum { TAG_SIZE = 6, SIPHASH_KEY_SIZE = 16, SIPHASH_SIZE = 16 };

/* OpenSSL offers no SipHash in FIPS mode. The tag protects nothing, and must be the same on every
 * node, so it then comes from a library context of its own, which has the built-in provider. */
void session_id_generator_init(session_id_generator *generator) {
    *generator = (session_id_generator){0};
    EVP_MAC *siphash = EVP_MAC_fetch(NULL, OSSL_MAC_NAME_SIPHASH, NULL);
    if (!siphash) {
        ERR_clear_error();
        generator->own_library = memory_checked(OSSL_LIB_CTX_new());
        siphash = EVP_MAC_fetch(generator->own_library, OSSL_MAC_NAME_SIPHASH, "-fips");
    }
    generator->mac = memory_checked(EVP_MAC_CTX_new(memory_checked(siphash)));
    EVP_MAC_free(siphash);
}

void session_id_generator_free(session_id_generator *generator) {
    EVP_MAC_CTX_free(generator->mac);
    OSSL_LIB_CTX_free(generator->own_library);
    explicit_bzero(generator, sizeof *generator);
}

static void compute_tag(session_id_generator *generator, size_t secret, span body,
                        uint8_t tag[SIPHASH_SIZE]) {
    size_t size;
    ASSERT(EVP_MAC_init(generator->mac, generator->secrets.items[secret], SIPHASH_KEY_SIZE, NULL) &&
           EVP_MAC_update(generator->mac, (const uint8_t *)body.data, body.size) &&
           EVP_MAC_final(generator->mac, tag, &size, SIPHASH_SIZE));
}

void session_id_generate(session_id_generator *generator, uint8_t *name, size_t size) {
    uint8_t tag[SIPHASH_SIZE];
    size_t body_size = size - TAG_SIZE;
    random_from_kernel(name, body_size);
    compute_tag(generator, 0, span_make(name, body_size), tag);
    memcpy(name + body_size, tag, TAG_SIZE);
}

bool session_id_is_ours(session_id_generator *generator, span name) {
    if (name.size <= TAG_SIZE)
        return false;
    span body = span_first(name, name.size - TAG_SIZE);
    for (size_t i = 0; i < generator->secrets.count; i++) {
        uint8_t tag[SIPHASH_SIZE];
        compute_tag(generator, i, body, tag);
        if (CRYPTO_memcmp(tag, name.data + body.size, TAG_SIZE) == 0)
            return true;
    }
    return false;
}
