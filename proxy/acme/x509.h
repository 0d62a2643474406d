/* The keys, requests and certificates of ACME. No I/O. Each text that is returned lies in `arena`,
 * which should be freed as a secret. */
#pragma once

#include "base/tls/credential.h"
#include "proxy/acme/plan.h"

/* A new private key, in PEM. */
span acme_key_generate(memory_arena *arena, acme_key_type type);

/* NULL unless the text is a key of this type. */
EVP_PKEY *acme_key_parse(const char *pem, acme_key_type type);

/* A signing request in DER, with the hosts as its alternative names and an empty subject. */
span acme_csr_make(memory_arena *arena, EVP_PKEY *key, const option_texts *hosts);

/* The key and self-signed certificate, in PEM, that answer tls-alpn-01 (RFC 8737 §3). */
span acme_challenge_certificate(memory_arena *arena, const char *host, span key_authorization);

/* The server name that the authority sends for tls-alpn-01 (RFC 8738 §6). */
span acme_challenge_server_name(memory_arena *arena, const char *host);

/* Reads a key and a chain, and checks that they belong together, that the certificate names every
 * host and that OpenSSL will serve it. Free the credential either way. */
MUST_USE bool acme_certificate_load(credential *loaded, const char *key, const char *chain,
                                    const option_texts *hosts, fault *why);

/* How ARI names a certificate (RFC 9773 §4.1). Empty if it has no authority key identifier. */
span acme_certificate_ari_id(memory_arena *arena, X509 *leaf);
