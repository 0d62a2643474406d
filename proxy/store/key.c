#include "proxy/store/key.h"

#include "base/core/memory.h"

#include <openssl/evp.h>
#include <pthread.h>
#include <xxhash.h>

store_key key_of_name(const key_secret *secret, span name) {
    XXH128_canonical_t digest;
    XXH128_canonicalFromHash(
        &digest,
        XXH3_128bits_withSecret(name.data, name.size, secret->for_names, sizeof secret->for_names));
    store_key key;
    memcpy(key.bytes, digest.digest, sizeof key.bytes);
    return key;
}

static EVP_MD *sha256; /* set once: looking it up costs more than the digest of a small body */

static void fetch_sha256(void) {
    sha256 = memory_checked(EVP_MD_fetch(NULL, "SHA256", NULL));
}

store_key key_of_fragment(const key_secret *secret, const store_key *previous, span bytes) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, fetch_sha256);
    uint8_t digest[EVP_MAX_MD_SIZE];
    EVP_MD_CTX *context = memory_checked(EVP_MD_CTX_new());
    bool digested =
        EVP_DigestInit_ex(context, sha256, NULL) &&
        EVP_DigestUpdate(context, previous ? previous : &secret->chain_start, sizeof(store_key)) &&
        EVP_DigestUpdate(context, bytes.data, bytes.size) &&
        EVP_DigestFinal_ex(context, digest, NULL);
    ASSERT(digested);
    EVP_MD_CTX_free(context);

    store_key key;
    memcpy(key.bytes, digest, sizeof key.bytes);
    return key;
}
