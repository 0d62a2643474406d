/* Which client certificates a site accepts. Any thread may use a policy once it is sealed. */
#pragma once

#include "base/tls/bundle.h"
#include "base/tls/library.h"

#include <openssl/ssl.h>

typedef struct client_policy {
    /* `identity` is a digest of the CAs and of `is_optional`. It is the same on every node,
     * whatever form the files have. `revision` covers the CRLs as well. */
    tls_digest identity, revision;
    bool is_optional;
    int64_t crls_stale_s; /* when the first CRL runs out */

    X509_STORE *store;
    STACK_OF(X509_NAME) * names; /* to help the client choose */
    bundle listed;               /* its certificates are gone once it is sealed */
    buffer ca_digests, crl_digests;
} client_policy;

void client_policy_init(client_policy *policy, bool is_optional);

/* Each blocks. A file of CAs may hold CRLs as well. */
MUST_USE bool client_policy_add_cas(client_policy *policy, const char *path, fault *why);
MUST_USE bool client_policy_add_crls(client_policy *policy, const char *path, fault *why);
void client_policy_seal(client_policy *policy);
void client_policy_free(client_policy *policy);

/* Makes a full handshake ask for a certificate. */
void client_policy_ask(const client_policy *policy, SSL *connection);

/* A client's certificate chain that has passed verification. It stays encoded, so a session can
 * carry it from node to node with no parsing. All zero means no certificate. The spans are DER, and
 * belong to whoever filled them. */
typedef struct verified_chain {
    span leaf;
    span issuers;        /* the intermediates that it took, one after another */
    tls_digest revision; /* of the policy that last accepted it */
    int64_t expires_s;   /* the earliest end in its chain */
} verified_chain;

/* Runs the check that a handshake has set up. On success, fills `proof` from `memory`. */
MUST_USE bool client_policy_verify(const client_policy *policy, X509_STORE_CTX *check,
                                   verified_chain *proof, buffer *memory);

/* Whether a verified chain that some policy accepted holds under this one. Decodes and verifies it
 * only if the CAs or CRLs differ or have run out, and then updates its revision. */
MUST_USE bool client_policy_confirm(const client_policy *policy, verified_chain *proof,
                                    int64_t now_s);
