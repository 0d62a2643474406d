#include "cli/testbed/certificate.h"

#include "base/core/random.h"

#include <openssl/pem.h>
#include <openssl/x509v3.h>

enum { BACKDATED_S = 3600, LIFETIME_S = 90 * 24 * 3600 };

static bool add_extension(X509 *certificate, int id, const char *value) {
    X509_EXTENSION *extension = X509V3_EXT_nconf_nid(NULL, NULL, id, value);
    bool added = extension && X509_add_ext(certificate, extension, -1);
    X509_EXTENSION_free(extension);
    return added;
}

static bool fill_and_sign(X509 *certificate, EVP_PKEY *key) {
    X509_NAME *name = X509_get_subject_name(certificate);
    return X509_set_version(certificate, X509_VERSION_3) &&
           ASN1_INTEGER_set_uint64(X509_get_serialNumber(certificate), random_secure_u64() | 1) &&
           X509_NAME_add_entry_by_txt(name, "CN", MBSTRING_ASC, (const uint8_t *)"localhost", -1,
                                      -1, 0) &&
           X509_set_issuer_name(certificate, name) &&
           X509_gmtime_adj(X509_getm_notBefore(certificate), -BACKDATED_S) &&
           X509_gmtime_adj(X509_getm_notAfter(certificate), LIFETIME_S) &&
           X509_set_pubkey(certificate, key) &&
           add_extension(certificate, NID_subject_alt_name, "DNS:localhost,IP:127.0.0.1") &&
           add_extension(certificate, NID_ext_key_usage, "serverAuth") &&
           X509_sign(certificate, key, EVP_sha256());
}

static bool write_files(X509 *certificate, EVP_PKEY *key, const char *cert_path,
                        const char *key_path) {
    BIO *cert_file = BIO_new_file(cert_path, "w"), *key_file = BIO_new_file(key_path, "w");
    bool written = cert_file && key_file && PEM_write_bio_X509(cert_file, certificate) &&
                   PEM_write_bio_PrivateKey(key_file, key, NULL, NULL, 0, NULL, NULL) &&
                   BIO_flush(cert_file) > 0 && BIO_flush(key_file) > 0;
    BIO_free(cert_file);
    BIO_free(key_file);
    return written;
}

bool certificate_make(const char *cert_path, const char *key_path, fault *why) {
    EVP_PKEY *key = EVP_EC_gen("P-256");
    X509 *certificate = X509_new();
    bool made = (key && certificate && fill_and_sign(certificate, key)) ||
                fault_set(why, "OpenSSL cannot make a P-256 certificate");
    made = made && (write_files(certificate, key, cert_path, key_path) ||
                    fault_set_errno(why, "cannot write %s", cert_path));
    X509_free(certificate);
    EVP_PKEY_free(key);
    return made;
}
