#include "base/provider/provider.h"

#include "base/core/memory.h"
#include "base/provider/cipher.h"
#include "base/provider/dispatch.h"
#include "base/provider/ipsec_mb.h"
#include "base/provider/self_check.h"
#include "base/provider/system_policy.h"
#include "base/provider/tls12_prf.h"
#include "base/provider/tls13_kdf.h"

#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/provider.h>

/* Both are set once, at the start. */
static provider_report report;
static OSSL_PROVIDER *installed;

static const OSSL_ALGORITHM *list_algorithms(void *provider, int operation, int *no_cache) {
    static const OSSL_ALGORITHM ciphers[] = {{"AES-128-GCM:id-aes128-GCM:2.16.840.1.101.3.4.1.6",
                                              PROVIDER_PROPERTY, aes_128_gcm_functions, NULL},
                                             {"AES-256-GCM:id-aes256-GCM:2.16.840.1.101.3.4.1.46",
                                              PROVIDER_PROPERTY, aes_256_gcm_functions, NULL},
                                             {0}};
    static const OSSL_ALGORITHM kdfs[] = {
        {OSSL_KDF_NAME_TLS1_PRF, PROVIDER_PROPERTY, tls12_prf_functions, NULL},
        {OSSL_KDF_NAME_TLS1_3_KDF, PROVIDER_PROPERTY, tls13_kdf_functions, NULL},
        {0}};
    (void)provider;
    *no_cache = 0;
    if (operation == OSSL_OP_CIPHER && ipsec_mb_is_loaded())
        return ciphers;
    return operation == OSSL_OP_KDF ? kdfs : NULL;
}

static int initialize(const OSSL_CORE_HANDLE *core, const OSSL_DISPATCH *core_functions,
                      const OSSL_DISPATCH **functions, void **provider) {
    static const OSSL_DISPATCH own[] = {
        DISPATCH(OSSL_FUNC_PROVIDER_QUERY_OPERATION, list_algorithms), {0}};
    (void)core, (void)core_functions;
    *functions = own;
    *provider = NULL;
    return 1;
}

OSSL_PROVIDER *provider_load(OSSL_LIB_CTX *library) {
    const int keeps_default_provider = 1;
    return OSSL_PROVIDER_add_builtin(library, PROVIDER_NAME, initialize)
               ? OSSL_PROVIDER_try_load(library, PROVIDER_NAME, keeps_default_provider)
               : NULL;
}

/* In a library context of its own, so that the process's never sees a provider that failed. */
static bool passes_self_check(fault *why) {
    OSSL_LIB_CTX *library = memory_checked(OSSL_LIB_CTX_new());
    OSSL_PROVIDER *theirs = OSSL_PROVIDER_load(library, "default");
    OSSL_PROVIDER *ours = provider_load(library);
    bool has_passed =
        self_check_kdf(library, why) && (!ipsec_mb_is_loaded() || self_check_gcm(library, why));
    if (ours)
        OSSL_PROVIDER_unload(ours);
    if (theirs)
        OSSL_PROVIDER_unload(theirs);
    OSSL_LIB_CTX_free(library);
    return has_passed;
}

static bool install(fault *why) {
    if (OPENSSL_version_major() != 3)
        return fault_set(why, "the provider is written for OpenSSL 3");
    if (!system_policy_allows_provider(why))
        return false;

    provider_part *gcm = &report.aes_gcm;
    if (OPENSSL_version_minor() > 0)
        fault_set(&gcm->why_not, "this OpenSSL uses VAES itself");
    else
        gcm->is_used = ipsec_mb_load(&gcm->why_not);
    if (!passes_self_check(why))
        return false;

    /* The question mark makes it a preference: other algorithms still come from where they are. */
    if (EVP_set_default_properties(NULL, "?" PROVIDER_PROPERTY))
        installed = provider_load(NULL);
    return installed || fault_set(why, "OpenSSL will not load the provider");
}

void provider_start(bool is_wanted) {
    static bool has_started;
    if (has_started)
        return;
    has_started = true;

    provider_part *kdf = &report.key_derivation;
    kdf->is_used =
        is_wanted ? install(&kdf->why_not) : fault_set(&kdf->why_not, "openssl_provider is false");
    if (!kdf->is_used)
        report.aes_gcm = *kdf;
    ERR_clear_error();
}

const provider_report *provider_status(void) {
    return &report;
}
