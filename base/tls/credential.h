/* A certificate with its key and its chain in order. Never changed once loaded. */
#pragma once

#include "base/tls/bundle.h"

#include <openssl/ssl.h>

typedef struct credential {
    X509 *leaf;
    EVP_PKEY *key;
    STACK_OF(X509) * chain; /* the leaf's issuer first */
    int64_t starts_s;       /* the leaf's */
    int64_t expires_s;      /* the earliest end among the leaf and its issuers */
} credential;

typedef struct credential_files {
    const char *cert;
    const char *key;        /* NULL where `cert` holds the key */
    const char *passphrase; /* a file; may be NULL */
} credential_files;

typedef enum credential_result {
    CREDENTIAL_LOADED,
    CREDENTIAL_BAD_CERT,
    CREDENTIAL_BAD_KEY,
    CREDENTIAL_BAD_PASSPHRASE,
} credential_result;

/* Blocks. The result says which file is at fault. `cache` may be NULL. Free it either way. */
credential_result credential_load(credential *loaded, const credential_files *files,
                                  bundle_cache *cache, fault *why);

/* The same from memory. The two texts may be one. */
MUST_USE bool credential_parse(credential *loaded, span key, span chain, fault *why);

/* A copy with references of its own, for any thread. */
credential credential_share(const credential *loaded);
void credential_free(credential *loaded);

/* Fails if OpenSSL's security level forbids a key or a signature. */
MUST_USE bool credential_use(const credential *loaded, SSL *connection);

const char *credential_key_type(const credential *loaded);
