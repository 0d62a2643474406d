#include "base/provider/provider.h"

#include "tests/unit/unit.h"

#include <openssl/evp.h>
#include <openssl/kdf.h>
#include <openssl/provider.h>

static bool is_ours(const OSSL_PROVIDER *provider) {
    return strcmp(OSSL_PROVIDER_get0_name(provider), "tlsfarm") == 0;
}

TEST(test_ordinary_fetches_get_what_the_status_says) {
    provider_start(true);
    EVP_KDF *kdf = EVP_KDF_fetch(NULL, "TLS13-KDF", NULL);
    EVP_KDF *prf = EVP_KDF_fetch(NULL, "TLS1-PRF", NULL);
    EVP_CIPHER *gcm = EVP_CIPHER_fetch(NULL, "id-aes128-GCM", NULL);
    EVP_CIPHER *other = EVP_CIPHER_fetch(NULL, "AES-192-GCM", NULL);
    REQUIRE(kdf && prf && gcm && other);
    CU_ASSERT_EQUAL(is_ours(EVP_KDF_get0_provider(kdf)), provider_status()->key_derivation.is_used);
    CU_ASSERT_EQUAL(is_ours(EVP_KDF_get0_provider(prf)), provider_status()->key_derivation.is_used);
    CU_ASSERT_EQUAL(is_ours(EVP_CIPHER_get0_provider(gcm)), provider_status()->aes_gcm.is_used);
    CU_ASSERT_EQUAL(EVP_CIPHER_get_nid(gcm), NID_aes_128_gcm);
    CU_ASSERT_FALSE(is_ours(EVP_CIPHER_get0_provider(other)));
    EVP_KDF_free(kdf);
    EVP_KDF_free(prf);
    EVP_CIPHER_free(gcm);
    EVP_CIPHER_free(other);
}
