#include "base/tls/library.h"

#include "base/core/memory.h"

#include <openssl/err.h>
#include <openssl/kdf.h>
#include <openssl/rand.h>
#include <pthread.h>
#include <time.h>

SSL_CTX *tls_context_create(const SSL_METHOD *method) {
    SSL_CTX *context = memory_checked(SSL_CTX_new(method));
    if (SSL_CTX_get_min_proto_version(context) < TLS1_2_VERSION)
        SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION);
    SSL_CTX_clear_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
    SSL_CTX_set_read_ahead(context, 1);
    return context;
}

static EVP_MD *sha256; /* set once: looking it up costs more than a short digest */

static void fetch_sha256(void) {
    sha256 = memory_checked(EVP_MD_fetch(NULL, "SHA256", NULL));
}

tls_digest tls_digest_of(span bytes) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, fetch_sha256);
    tls_digest digest;
    ASSERT(EVP_Digest(bytes.data, bytes.size, digest.bytes, NULL, sha256, NULL));
    return digest;
}

static bool has_cipher(const char *name) {
    EVP_CIPHER *cipher = EVP_CIPHER_fetch(NULL, name, NULL);
    bool is_offered = cipher != NULL;
    EVP_CIPHER_free(cipher);
    return is_offered;
}

bool tls_library_check(fault *why) {
    EVP_MD *digest = EVP_MD_fetch(NULL, "SHA256", NULL);
    EVP_MAC *mac = EVP_MAC_fetch(NULL, "HMAC", NULL);
    EVP_KDF *kdf = EVP_KDF_fetch(NULL, "HKDF", NULL);
    const struct {
        const char *name;
        bool is_offered;
    } needs[] = {
        {"SHA-256", digest != NULL},
        {"HMAC", mac != NULL},
        {"HKDF", kdf != NULL},
        {"AES-256-GCM", has_cipher("AES-256-GCM")},
        {"AES-256-CBC", has_cipher("AES-256-CBC")},
        {"random numbers", RAND_status() == 1},
    };
    EVP_MD_free(digest);
    EVP_MAC_free(mac);
    EVP_KDF_free(kdf);
    ERR_clear_error();
    for (size_t i = 0; i < COUNT_OF(needs); i++)
        if (!needs[i].is_offered)
            return fault_set(why,
                             "OpenSSL offers no %s; check the providers and default_properties in "
                             "openssl.cnf, and that FIPS mode has its provider installed",
                             needs[i].name);
    return true;
}

const char *tls_library_reason(void) {
    /* libssl's first error is the cause: newer versions add "record layer failure" on top. */
    unsigned long chosen = 0;
    for (unsigned long error; (error = ERR_get_error()) != 0;)
        if (ERR_GET_LIB(chosen) != ERR_LIB_SSL)
            chosen = error;
    const char *reason = ERR_reason_error_string(chosen);
    return reason ? reason : "no reason given";
}

int64_t tls_time_s(const ASN1_TIME *time) {
    struct tm parts;
    return time && ASN1_TIME_to_tm(time, &parts) ? timegm(&parts) : 0;
}

tls_name_text tls_name_format(const X509_NAME *name) {
    tls_name_text out = {""};
    BIO *text = memory_checked(BIO_new(BIO_s_mem()));
    X509_NAME_print_ex(text, name, 0, XN_FLAG_RFC2253);
    BIO_read(text, out.text, sizeof out.text - 1);
    BIO_free(text);
    return out;
}

void tls_append_der(buffer *out, const X509 *certificate) {
    int size = i2d_X509(certificate, NULL);
    ASSERT(size > 0);
    uint8_t *place = (uint8_t *)buffer_reserve(out, (size_t)size);
    buffer_commit(out, (size_t)i2d_X509(certificate, &place));
}

void tls_append_base64(buffer *out, span bytes) {
    uint8_t *place = (uint8_t *)buffer_reserve(out, (bytes.size + 2) / 3 * 4 + 1);
    int size = EVP_EncodeBlock(place, (const uint8_t *)bytes.data, (int)bytes.size);
    buffer_commit(out, (size_t)size);
}
