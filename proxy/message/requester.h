/* The facts about a request's client, and the calls that a step may make on its connection. Neither
 * depends on the transport. Belongs to one worker. */
#pragma once

#include "base/net/address.h"
#include "proxy/message/generation.h"

typedef struct client_identity {
    address peer, local; /* as the PROXY header gave them, where there was one */
    address listener;    /* as the config has it */
    span peer_text;      /* the peer's host */
    bool is_tls;
    span server_name;        /* the SNI, in lower case; empty if the client sent none */
    span protocol;           /* chosen by ALPN; empty if none was */
    span certificate;        /* the value for Client-Cert; empty if the client showed none */
    span session_handle;     /* the value for Tlsfarm-Session; empty without TLS */
    const char *tls_version; /* such as "TLSv1.3"; NULL without TLS */
    const char *subject;     /* of the client's certificate (RFC 2253); NULL if it showed none */
} client_identity;

typedef struct requester requester;

/* Each front end implements these. `settings` are the request's, which may be newer than those that
 * the connection was accepted under, so that a reload can withdraw what it allowed. */
typedef struct requester_methods {
    /* Whether `source` is in the listener's `forwarded_for_from`. */
    bool (*is_trusted_proxy)(requester *self, const generation *settings, const address *source);

    /* Whether the TLS session was revoked, or the client's certificate has expired, since the
     * handshake. */
    bool (*is_revoked)(requester *self);

    /* Whether the handshake checked all that the site with this index asks of a client. */
    bool (*may_use_site)(requester *self, const generation *settings, size_t site_index);

    /* Ends the connection as soon as that loses no request. */
    void (*drain)(requester *self);
} requester_methods;

struct requester {
    const requester_methods *methods;
};
