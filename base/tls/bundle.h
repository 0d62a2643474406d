/* The certificates, private keys and CRLs in a file, whichever form it has: PEM, DER, bare base64,
 * PKCS#7 or PKCS#12. Reading blocks, and never prompts. */
#pragma once

#include "base/core/fault.h"
#include "base/core/hash_map.h"

#include <openssl/x509.h>

/* What makes reading thousands of files cheap. All zero is empty; once used, it must not move. */
typedef struct bundle_cache {
    hash_map issuers;              /* by encoding: intermediates that many files repeat */
    OSSL_DECODER_CTX *key_decoder; /* costs ten times more to make than to use */
    EVP_PKEY *decoded_key;         /* where it puts its result */
} bundle_cache;

void bundle_cache_free(bundle_cache *cache);

typedef struct bundle_request {
    bool wants_keys;        /* otherwise keys are passed over, encrypted or not */
    const char *passphrase; /* may be NULL */
    bundle_cache *cache;    /* may be NULL */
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

/* The same from memory. */
MUST_USE bool bundle_parse(bundle *found, span contents, const bundle_request *request, fault *why);

/* Also accepts a bundle that is all zero. */
void bundle_free(bundle *found);
