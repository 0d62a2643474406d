/* The certificates, private keys and CRLs in a file, whichever form it has: PEM, DER, bare base64,
 * PKCS#7 or PKCS#12. Reading blocks, and never prompts. */
#pragma once

#include "base/fault.h"
#include "base/hash_map.h"

#include <openssl/x509.h>

/* Intermediates that many files repeat, so that each is decoded and held once. All zero is empty.
 */
typedef struct issuer_cache {
    hash_map by_encoding;
} issuer_cache;

void issuer_cache_free(issuer_cache *cache);

typedef struct bundle_request {
    bool wants_keys;        /* otherwise keys are passed over, encrypted or not */
    const char *passphrase; /* may be NULL */
    issuer_cache *issuers;  /* may be NULL */
} bundle_request;

/* In the file's order. */
typedef struct bundle {
    STACK_OF(X509) * certificates;
    STACK_OF(X509_CRL) * crls;
    ARRAY_OF(EVP_PKEY *) keys;
} bundle;

/* Fails on any damage, naming the file. Free the bundle either way. */
MUST_USE bool bundle_read(bundle *found, const char *path, const bundle_request *request,
                          fault *why);

/* Also accepts a bundle that is all zero. */
void bundle_free(bundle *found);
