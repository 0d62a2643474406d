#include "proxy/acme/x509.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/tls/library.h"
#include "proxy/acme/jws.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

enum { RSA_BITS = 2048, DAY_S = 24 * 3600 };

#define ACME_IDENTIFIER_OID "1.3.6.1.5.5.7.1.31"

static EVP_PKEY *generate(acme_key_type type) {
    return memory_checked(type == ACME_KEY_RSA
                              ? EVP_PKEY_Q_keygen(NULL, NULL, "RSA", (size_t)RSA_BITS)
                              : EVP_PKEY_Q_keygen(NULL, NULL, "EC", "P-256"));
}

/* `certificate` may be NULL. */
static span write_pem(memory_arena *arena, EVP_PKEY *key, X509 *certificate) {
    BIO *out = memory_checked(BIO_new(BIO_s_secmem()));
    ASSERT(PEM_write_bio_PrivateKey(out, key, NULL, NULL, 0, NULL, NULL));
    ASSERT(!certificate || PEM_write_bio_X509(out, certificate));
    char *text;
    long size = BIO_get_mem_data(out, &text);
    span copy = arena_copy(arena, span_make(text, (size_t)size));
    BIO_free(out);
    return copy;
}

span acme_key_generate(memory_arena *arena, acme_key_type type) {
    EVP_PKEY *key = generate(type);
    span pem = write_pem(arena, key, NULL);
    EVP_PKEY_free(key);
    return pem;
}

EVP_PKEY *acme_key_parse(const char *pem, acme_key_type type) {
    bundle found;
    fault why;
    bool is_read = bundle_parse(&found, span_of(pem), &(bundle_request){.wants_keys = true}, &why);
    EVP_PKEY *key = is_read && found.keys.count == 1 ? found.keys.items[0] : NULL;
    bool fits =
        key && (type == ACME_KEY_RSA ? EVP_PKEY_is_a(key, "RSA")
                                     : EVP_PKEY_is_a(key, "EC") && EVP_PKEY_get_bits(key) == 256);
    if (fits)
        EVP_PKEY_up_ref(key);
    bundle_free(&found);
    return fits ? key : NULL;
}

/* Critical, as it must be where the subject is empty (RFC 5280 §4.2.1.6). */
static X509_EXTENSION *alternative_names(const char *const *hosts, size_t count) {
    GENERAL_NAMES *names = memory_checked(GENERAL_NAMES_new());
    for (size_t i = 0; i < count; i++) {
        address numeric;
        bool is_address = acme_host_address(hosts[i], &numeric);
        span bytes = is_address ? address_host_bytes(&numeric) : span_of(hosts[i]);
        ASN1_STRING *value =
            memory_checked(is_address ? ASN1_OCTET_STRING_new() : ASN1_IA5STRING_new());
        ASSERT(ASN1_STRING_set(value, bytes.data, (int)bytes.size));
        GENERAL_NAME *name = memory_checked(GENERAL_NAME_new());
        GENERAL_NAME_set0_value(name, is_address ? GEN_IPADD : GEN_DNS, value);
        ASSERT(sk_GENERAL_NAME_push(names, name));
    }
    X509_EXTENSION *extension = memory_checked(X509V3_EXT_i2d(NID_subject_alt_name, 1, names));
    GENERAL_NAMES_free(names);
    return extension;
}

span acme_csr_make(memory_arena *arena, EVP_PKEY *key, const option_texts *hosts) {
    X509_REQ *csr = memory_checked(X509_REQ_new());
    STACK_OF(X509_EXTENSION) *extensions = memory_checked(sk_X509_EXTENSION_new_null());
    ASSERT(sk_X509_EXTENSION_push(extensions, alternative_names(hosts->items, hosts->count)));
    ASSERT(X509_REQ_add_extensions(csr, extensions) && X509_REQ_set_pubkey(csr, key) &&
           X509_REQ_sign(csr, key, EVP_sha256()));
    uint8_t *der = NULL;
    int size = i2d_X509_REQ(csr, &der);
    span copy = arena_copy(arena, span_make(memory_checked(der), (size_t)size));
    OPENSSL_free(der);
    sk_X509_EXTENSION_pop_free(extensions, X509_EXTENSION_free);
    X509_REQ_free(csr);
    return copy;
}

static X509_EXTENSION *acme_identifier(span key_authorization) {
    uint8_t der[2 + TLS_DIGEST_SIZE] = {V_ASN1_OCTET_STRING, TLS_DIGEST_SIZE};
    tls_digest digest = tls_digest_of(key_authorization);
    memcpy(der + 2, digest.bytes, TLS_DIGEST_SIZE);
    ASN1_OBJECT *oid = memory_checked(OBJ_txt2obj(ACME_IDENTIFIER_OID, 1));
    ASN1_OCTET_STRING *value = memory_checked(ASN1_OCTET_STRING_new());
    ASSERT(ASN1_OCTET_STRING_set(value, der, sizeof der));
    X509_EXTENSION *extension = memory_checked(X509_EXTENSION_create_by_OBJ(NULL, oid, 1, value));
    ASN1_OCTET_STRING_free(value);
    ASN1_OBJECT_free(oid);
    return extension;
}

span acme_challenge_certificate(memory_arena *arena, const char *host, span key_authorization) {
    EVP_PKEY *key = generate(ACME_KEY_ECDSA);
    X509 *made = memory_checked(X509_new());
    X509_NAME *name = X509_get_subject_name(made);
    ASSERT(X509_set_version(made, X509_VERSION_3) &&
           ASN1_INTEGER_set_uint64(X509_get_serialNumber(made), random_secure_u64() | 1) &&
           X509_NAME_add_entry_by_txt(name, "CN", MBSTRING_ASC, (const uint8_t *)"ACME challenge",
                                      -1, -1, 0) &&
           X509_set_issuer_name(made, name) && X509_gmtime_adj(X509_getm_notBefore(made), -DAY_S) &&
           X509_gmtime_adj(X509_getm_notAfter(made), DAY_S) && X509_set_pubkey(made, key));
    X509_EXTENSION *extensions[] = {alternative_names(&host, 1),
                                    acme_identifier(key_authorization)};
    for (size_t i = 0; i < COUNT_OF(extensions); i++) {
        ASSERT(X509_add_ext(made, extensions[i], -1));
        X509_EXTENSION_free(extensions[i]);
    }
    ASSERT(X509_sign(made, key, EVP_sha256()));
    span pem = write_pem(arena, key, made);
    X509_free(made);
    EVP_PKEY_free(key);
    return pem;
}

span acme_challenge_server_name(memory_arena *arena, const char *host) {
    address numeric;
    if (!acme_host_address(host, &numeric))
        return arena_copy(arena, span_of(host));
    span bytes = address_host_bytes(&numeric);
    bool is_ipv4 = bytes.size == 4;
    span name = is_ipv4 ? SPAN("in-addr.arpa") : SPAN("ip6.arpa");
    for (size_t i = 0; i < bytes.size; i++) {
        unsigned byte = (uint8_t)bytes.data[i];
        name = is_ipv4 ? arena_printf(arena, "%u.%s", byte, name.data)
                       : arena_printf(arena, "%x.%x.%s", byte & 15, byte >> 4, name.data);
    }
    return name;
}

static bool names_host(X509 *leaf, const char *host) {
    address numeric;
    if (!acme_host_address(host, &numeric))
        return X509_check_host(leaf, host, 0, X509_CHECK_FLAG_NEVER_CHECK_SUBJECT, NULL) == 1;
    span bytes = address_host_bytes(&numeric);
    return X509_check_ip(leaf, (const uint8_t *)bytes.data, bytes.size, 0) == 1;
}

static bool is_usable(const credential *loaded, fault *why) {
    SSL_CTX *context = tls_context_create(TLS_server_method());
    SSL *trial = memory_checked(SSL_new(context));
    bool usable = credential_use(loaded, trial) ||
                  fault_set(why, "OpenSSL will not serve it: %s", tls_library_reason());
    SSL_free(trial);
    SSL_CTX_free(context);
    return usable;
}

bool acme_certificate_load(credential *loaded, const char *key, const char *chain,
                           const option_texts *hosts, fault *why) {
    if (!credential_parse(loaded, span_of(key), span_of(chain), why))
        return false;
    for (size_t i = 0; i < hosts->count; i++)
        if (!names_host(loaded->leaf, hosts->items[i]))
            return fault_set(why, "it does not name %s", hosts->items[i]);
    return is_usable(loaded, why);
}

span acme_certificate_ari_id(memory_arena *arena, X509 *leaf) {
    const ASN1_OCTET_STRING *key_id = X509_get0_authority_key_id(leaf);
    uint8_t *der = NULL;
    int size = i2d_ASN1_INTEGER(X509_get0_serialNumber(leaf), &der);
    span id = SPAN("");
    if (key_id && size > 2 && der[1] == size - 2) { /* the serial goes without tag and length */
        span issuer = span_make(ASN1_STRING_get0_data(key_id), (size_t)ASN1_STRING_length(key_id));
        id = arena_join(arena, jws_base64url(arena, issuer), SPAN("."),
                        jws_base64url(arena, span_make(der + 2, (size_t)size - 2)));
    }
    OPENSSL_free(der);
    return id;
}
