#include "tests/fuzz/issuer.h"

#include <openssl/ocsp.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

enum { HOUR_S = 3600, DAY_S = 24 * HOUR_S };

static void add_extension(X509 *made, X509 *issuer, int nid, const char *value) {
    X509V3_CTX context;
    X509V3_set_ctx(&context, issuer, made, NULL, NULL, 0);
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, &context, nid, value);
    ASSERT(extension && X509_add_ext(made, extension, -1));
    X509_EXTENSION_free(extension);
}

static X509 *begin_certificate(EVP_PKEY *key, const char *name, long first_day, long last_day) {
    X509 *made = X509_new();
    ASSERT(made && X509_set_version(made, X509_VERSION_3) && X509_set_pubkey(made, key) &&
           ASN1_INTEGER_set(X509_get_serialNumber(made), (long)strlen(name)) &&
           X509_NAME_add_entry_by_txt(X509_get_subject_name(made), "CN", MBSTRING_ASC,
                                      (const uint8_t *)name, -1, -1, 0) &&
           X509_gmtime_adj(X509_getm_notBefore(made), first_day * DAY_S) &&
           X509_gmtime_adj(X509_getm_notAfter(made), last_day * DAY_S));
    return made;
}

static void sign(X509 *made, X509 *issuer, EVP_PKEY *key) {
    ASSERT(X509_set_issuer_name(made, X509_get_subject_name(issuer)) &&
           X509_sign(made, key, EVP_sha256()));
}

span issuer_make_chain(memory_arena *arena, EVP_PKEY *key, const char *names, long first_day,
                       long last_day) {
    X509 *root = begin_certificate(key, "root", -1000, 1000);
    X509 *issuer = begin_certificate(key, "issuer", -1000, 1000);
    add_extension(issuer, root, NID_basic_constraints, "critical,CA:TRUE");
    add_extension(issuer, root, NID_subject_key_identifier, "01:02:03:04");
    sign(issuer, root, key);

    X509 *leaf = begin_certificate(key, "subject", first_day, last_day);
    add_extension(leaf, issuer, NID_subject_alt_name, names);
    add_extension(leaf, issuer, NID_authority_key_identifier, "keyid:always");
    add_extension(leaf, issuer, NID_info_access, "OCSP;URI:" ISSUER_OCSP_URL);
    sign(leaf, issuer, key);

    BIO *out = BIO_new(BIO_s_mem());
    ASSERT(out && PEM_write_bio_X509(out, leaf) && PEM_write_bio_X509(out, issuer));
    char *text;
    long size = BIO_get_mem_data(out, &text);
    span chain = arena_copy(arena, span_make(text, (size_t)size));
    BIO_free(out);
    X509_free(leaf);
    X509_free(issuer);
    X509_free(root);
    return chain;
}

span issuer_make_status(memory_arena *arena, const credential *subject, int status, long first_hour,
                        long last_hour) {
    X509 *issuer = sk_X509_value(subject->chain, 0);
    OCSP_CERTID *id = OCSP_cert_to_id(NULL, subject->leaf, issuer);
    ASN1_TIME *first = X509_gmtime_adj(NULL, first_hour * HOUR_S);
    ASN1_TIME *last = last_hour != 0 ? X509_gmtime_adj(NULL, last_hour * HOUR_S) : NULL;
    OCSP_BASICRESP *basic = OCSP_BASICRESP_new();
    ASSERT(OCSP_basic_add1_status(basic, id, status, OCSP_REVOKED_STATUS_NOSTATUS, first, first,
                                  last) &&
           OCSP_basic_sign(basic, issuer, subject->key, EVP_sha256(), NULL, OCSP_NOCERTS));
    OCSP_RESPONSE *response = OCSP_response_create(OCSP_RESPONSE_STATUS_SUCCESSFUL, basic);
    uint8_t *der = NULL;
    int size = i2d_OCSP_RESPONSE(response, &der);
    ASSERT(size > 0);
    span copy = arena_copy(arena, span_make(der, (size_t)size));
    OPENSSL_free(der);
    OCSP_RESPONSE_free(response);
    OCSP_BASICRESP_free(basic);
    ASN1_TIME_free(last);
    ASN1_TIME_free(first);
    OCSP_CERTID_free(id);
    return copy;
}
