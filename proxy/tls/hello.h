/* What must be read from a ClientHello before OpenSSL acts on it. No I/O. Malformed input reads as
 * absent: OpenSSL parses the same bytes afterwards, and refuses them. */
#pragma once

#include "base/core/span.h"

enum { HELLO_NAME_MAX = 255 };

/* A field, and the bodies of extensions. An absent one is empty. */
typedef struct hello_fields {
    span session_id;
    span server_name, supported_versions, pre_shared_key, session_ticket;
} hello_fields;

/* Writes the host name (RFC 6066 §3) in lower case with no final dot, and returns it. */
span hello_server_name(const hello_fields *hello, char name[HELLO_NAME_MAX]);

/* The session that the client would like to resume. */
typedef struct hello_offer {
    span identity;     /* a session ID or a ticket; empty if it offers none */
    bool is_ticket;    /* holds the state itself, as opposed to naming it */
    bool may_be_noise; /* a TLS 1.3 client fills the ID with random bytes (RFC 8446 §D.4) */
} hello_offer;

hello_offer hello_find_offer(const hello_fields *hello, bool server_has_tls_1_3);

/* `wanted` as a part of an ALPN list; empty if it is not there. */
span hello_find_protocol(span offered, span wanted);

/* The best protocol that we speak in an ALPN list (RFC 7301 §3.1), as a part of it; else empty. */
span hello_choose_protocol(span offered, bool may_use_h2);
