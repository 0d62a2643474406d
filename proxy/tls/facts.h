/* What a finished handshake settled, for the request's routing, headers and log line. */
#pragma once

#include "proxy/tls/sites.h"

/* Every field is valid for as long as the connection. */
typedef struct tls_facts {
    size_t site;                /* in the set that the connection was made from */
    span server_name;           /* in lower case; empty if the client sent none */
    span protocol;              /* chosen by ALPN; empty if none was */
    span client_certificate;    /* the value for Client-Cert (RFC 9440); empty if none */
    span session_handle;        /* the value for Tlsfarm-Session */
    const char *client_subject; /* RFC 2253; NULL if the client showed no certificate */
    const char *version, *cipher;
    bool resumed;
    bool is_challenge; /* it answered tls-alpn-01, is for no site, and must now be closed */
} tls_facts;
