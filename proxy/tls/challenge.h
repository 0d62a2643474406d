/* The farm's records of ACME challenges under way, and the server's side of tls-alpn-01 (RFC 8737).
 * The proxy that orders writes the records; every proxy answers from them. Any thread. */
#pragma once

#include "dcache/dcache.h"
#include "proxy/tls/hello.h"

#include <openssl/ssl.h>

#define CHALLENGE_PROTOCOL "acme-tls/1"

/* A key's second byte in TABLE_ACME_ORDERS. These are on the wire. */
typedef enum challenge_kind {
    CHALLENGE_TLS = 't',   /* by server name: a key and a certificate, in PEM */
    CHALLENGE_HTTP = 'h',  /* by token: the key authorization */
    CHALLENGE_CLAIM = 'c', /* by certificate: who is ordering it; see proxy/acme/claims.h */
} challenge_kind;

typedef struct challenge_key {
    char bytes[2 + HELLO_NAME_MAX + 1]; /* a longer name is cut to one that no record has */
    size_t size;
} challenge_key;

challenge_key challenge_key_make(challenge_kind kind, span name);

static inline span challenge_key_span(const challenge_key *key) {
    return span_make(key->bytes, key->size);
}

/* Whether a hello with this name and this ALPN extension asks for a challenge under way. */
bool challenge_is_asked(dcache *farm, span name, span alpn_extension);

/* Gives the connection the challenge's certificate. Fails if the challenge is over. */
MUST_USE bool challenge_use(dcache *farm, span name, SSL *connection);
