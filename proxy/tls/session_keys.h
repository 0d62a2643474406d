/* The few facts that OpenSSL needs to resume a session, taken out of its SSL_SESSION and put back.
 * Its own encoding would do, but holds the client's certificate, and decoding that costs as much as
 * the whole handshake. */
#pragma once

#include "base/core/span.h"

#include <openssl/ssl.h>

typedef struct session_keys {
    uint16_t version, cipher; /* as on the wire */
    bool has_extended_secret; /* RFC 7627 */
    uint8_t fragment_mode;    /* RFC 6066 §4; 0 for none */
    span secret;
} session_keys;

/* From a finished handshake. The result points into `secret`. */
session_keys session_keys_take(SSL *connection, uint8_t secret[EVP_MAX_MD_SIZE]);

/* Empty sessions to copy. OpenSSL has no setter for `has_extended_secret` or `fragment_mode`, so
 * there is one for each combination, made on first use. All zero is a valid start. Belongs to one
 * thread. */
typedef struct session_templates {
    SSL_SESSION *items[2][TLSEXT_max_fragment_length_4096 + 1];
} session_templates;

void session_templates_free(session_templates *templates);

/* A new session with no ID or context; NULL if the keys make no sense. */
SSL_SESSION *session_keys_restore(const session_keys *keys, SSL *connection,
                                  session_templates *templates);
