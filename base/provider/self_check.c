#include "base/provider/self_check.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/provider/dispatch.h"

#include <openssl/evp.h>
#include <openssl/kdf.h>

enum {
    TAG_SIZE = EVP_GCM_TLS_TAG_LEN,
    EXPLICIT_IV_SIZE = EVP_GCM_TLS_EXPLICIT_IV_LEN,
    AAD_SIZE = EVP_AEAD_TLS1_AAD_LEN,
    LONGEST_TEXT = 16385,
    LONGEST_DERIVED = 136,
};

typedef struct sample {
    uint8_t key[32], iv[12], aad[AAD_SIZE], text[LONGEST_TEXT];
    uint8_t sealed[EXPLICIT_IV_SIZE + LONGEST_TEXT + TAG_SIZE];
    int size;
} sample;

/* Seals `text` into `sealed`, or opens `sealed` in place and compares it with `text`. */
typedef bool transform(EVP_CIPHER_CTX *context, sample *data, bool seals);

static void fill(void *bytes, size_t size) {
    random_sequence sequence = {size};
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)random_next(&sequence);
}

static bool transform_message(EVP_CIPHER_CTX *context, sample *data, bool seals) {
    uint8_t *tag = data->sealed + data->size;
    int written;
    if (!EVP_CipherInit_ex2(context, NULL, NULL, data->iv, seals, NULL) ||
        !EVP_CipherUpdate(context, NULL, &written, data->aad, AAD_SIZE) ||
        !EVP_CipherUpdate(context, data->sealed, &written, seals ? data->text : data->sealed,
                          data->size))
        return false;
    if (seals)
        return EVP_CipherFinal_ex(context, tag, &written) > 0 &&
               EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TAG_SIZE, tag) > 0;
    return EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG_SIZE, tag) > 0 &&
           EVP_CipherFinal_ex(context, tag, &written) > 0 &&
           memcmp(data->sealed, data->text, (size_t)data->size) == 0;
}

static bool transform_record(EVP_CIPHER_CTX *context, sample *data, bool seals) {
    uint8_t *text = data->sealed + EXPLICIT_IV_SIZE;
    int whole = EXPLICIT_IV_SIZE + data->size + TAG_SIZE, written;
    integer_store(data->aad + AAD_SIZE - 2, (uint64_t)(seals ? whole - TAG_SIZE : whole), 2);
    if (seals)
        memcpy(text, data->text, (size_t)data->size);
    return EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_IV_FIXED, EVP_GCM_TLS_FIXED_IV_LEN,
                               data->iv) > 0 &&
           EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_TLS1_AAD, AAD_SIZE, data->aad) == TAG_SIZE &&
           EVP_CipherUpdate(context, data->sealed, &written, data->sealed, whole) &&
           written == (seals ? whole : data->size) &&
           (seals || memcmp(text, data->text, (size_t)data->size) == 0);
}

static bool run(transform *how, const EVP_CIPHER *cipher, sample *data, bool seals) {
    EVP_CIPHER_CTX *context = memory_checked(EVP_CIPHER_CTX_new());
    bool is_done = EVP_CipherInit_ex2(context, cipher, data->key, NULL, seals, NULL) &&
                   how(context, data, seals);
    EVP_CIPHER_CTX_free(context);
    return is_done;
}

static bool ciphers_agree(transform *how, const EVP_CIPHER *ours, const EVP_CIPHER *theirs,
                          sample *data) {
    if (!run(how, ours, data, true) || !run(how, theirs, data, false) ||
        !run(how, theirs, data, true) || !run(how, ours, data, false) ||
        !run(how, theirs, data, true))
        return false;
    data->sealed[data->size + TAG_SIZE - 1] ^= 1; /* in the tag of a message and of a record */
    return !run(how, ours, data, false);
}

bool self_check_gcm(OSSL_LIB_CTX *library, fault *why) {
    static const char *const names[] = {"AES-128-GCM", "AES-256-GCM"};
    static const int sizes[] = {0, 1, 16, 255, 257, 769, 1400, LONGEST_TEXT};
    sample *data = NEW(sample);
    fill(data, offsetof(sample, sealed));
    bool is_alike = true;
    for (size_t i = 0; is_alike && i < COUNT_OF(names); i++) {
        EVP_CIPHER *ours = EVP_CIPHER_fetch(library, names[i], PROVIDER_PROPERTY);
        EVP_CIPHER *theirs = EVP_CIPHER_fetch(library, names[i], "provider=default");
        for (size_t j = 0; is_alike && j < COUNT_OF(sizes); j++) {
            data->size = sizes[j];
            is_alike = ours && theirs && ciphers_agree(transform_message, ours, theirs, data) &&
                       ciphers_agree(transform_record, ours, theirs, data);
        }
        if (!is_alike)
            fault_set(why, "the self-check failed: %s differs from OpenSSL's", names[i]);
        EVP_CIPHER_free(ours);
        EVP_CIPHER_free(theirs);
    }
    free(data);
    return is_alike;
}

static bool derive(OSSL_LIB_CTX *library, const char *name, const char *provider,
                   const OSSL_PARAM params[], uint8_t *out, size_t size) {
    EVP_KDF *kdf = EVP_KDF_fetch(library, name, provider);
    EVP_KDF_CTX *context = kdf ? EVP_KDF_CTX_new(kdf) : NULL;
    bool is_done = context && EVP_KDF_derive(context, out, size, params) > 0;
    EVP_KDF_CTX_free(context);
    EVP_KDF_free(kdf);
    return is_done;
}

static bool kdfs_agree(OSSL_LIB_CTX *library, const char *name, const OSSL_PARAM params[],
                       size_t size) {
    uint8_t ours[LONGEST_DERIVED], theirs[LONGEST_DERIVED];
    return derive(library, name, PROVIDER_PROPERTY, params, ours, size) &&
           derive(library, name, "provider=default", params, theirs, size) &&
           memcmp(ours, theirs, size) == 0;
}

static bool tls13_kdfs_agree(OSSL_LIB_CTX *library, char *hash, size_t size) {
    const char *name = OSSL_KDF_NAME_TLS1_3_KDF;
    uint8_t bytes[3][EVP_MAX_MD_SIZE];
    fill(bytes, sizeof bytes);
    int mode = EVP_KDF_HKDF_MODE_EXPAND_ONLY;
    OSSL_PARAM params[] = {OSSL_PARAM_int(OSSL_KDF_PARAM_MODE, &mode),
                           OSSL_PARAM_utf8_string(OSSL_KDF_PARAM_DIGEST, hash, strlen(hash)),
                           OSSL_PARAM_octet_string(OSSL_KDF_PARAM_PREFIX, "tls13 ", 6),
                           OSSL_PARAM_octet_string(OSSL_KDF_PARAM_LABEL, "derived", 7),
                           OSSL_PARAM_octet_string(OSSL_KDF_PARAM_KEY, bytes[0], size),
                           OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SALT, bytes[1], size),
                           OSSL_PARAM_octet_string(OSSL_KDF_PARAM_DATA, bytes[2], size),
                           OSSL_PARAM_END};
    if (!kdfs_agree(library, name, params, 12) ||
        !kdfs_agree(library, name, params, LONGEST_DERIVED))
        return false;
    mode = EVP_KDF_HKDF_MODE_EXTRACT_ONLY;
    if (!kdfs_agree(library, name, params, size))
        return false;
    /* The schedule's first stage may have neither key nor salt. */
    *OSSL_PARAM_locate(params, OSSL_KDF_PARAM_KEY) = OSSL_PARAM_construct_end();
    return kdfs_agree(library, name, params, size);
}

static bool tls12_prfs_agree(OSSL_LIB_CTX *library, char *hash) {
    uint8_t bytes[3][48];
    fill(bytes, sizeof bytes);
    OSSL_PARAM params[] = {OSSL_PARAM_utf8_string(OSSL_KDF_PARAM_DIGEST, hash, strlen(hash)),
                           OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SECRET, bytes[0], 48),
                           OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SEED, "key expansion", 13),
                           OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SEED, bytes[1], 32),
                           OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SEED, bytes[2], 32),
                           OSSL_PARAM_END};
    return kdfs_agree(library, OSSL_KDF_NAME_TLS1_PRF, params, 12) &&
           kdfs_agree(library, OSSL_KDF_NAME_TLS1_PRF, params, LONGEST_DERIVED);
}

bool self_check_kdf(OSSL_LIB_CTX *library, fault *why) {
    if (!tls13_kdfs_agree(library, OSSL_DIGEST_NAME_SHA2_256, 32) ||
        !tls13_kdfs_agree(library, OSSL_DIGEST_NAME_SHA2_384, 48))
        return fault_set(why, "the self-check failed: TLS13-KDF differs from OpenSSL's");
    if (!tls12_prfs_agree(library, OSSL_DIGEST_NAME_SHA2_256) ||
        !tls12_prfs_agree(library, OSSL_DIGEST_NAME_SHA2_384))
        return fault_set(why, "the self-check failed: TLS1-PRF differs from OpenSSL's");
    return true;
}
