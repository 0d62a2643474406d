/* The server's side of a connection: picks the site, checks the client and resumes its session. */
#pragma once

#include "proxy/tls/connection.h"
#include "proxy/tls/service.h"
#include "proxy/tls/sites.h"

/* The hello may already have begun in the socket's `in`. `sites` is needed until the handshake has
 * succeeded. */
tls_connection *tls_connection_accept(tls_worker *worker, const tls_sites *sites,
                                      buffered_socket *sock);

/* What a finished handshake settled. Everything lasts as long as the connection. */
typedef struct tls_facts {
    size_t site;      /* in the set that the connection was made from */
    span server_name; /* in lower case; empty if the client sent none */
    tls_alpn alpn;
    span client_certificate; /* the value for Client-Cert (RFC 9440); empty if none */
    span session_handle;     /* the value for Tlsfarm-Session */
    const char *version, *cipher;
    bool resumed;
} tls_facts;

const tls_facts *tls_connection_facts(const tls_connection *tls);

/* Whether this connection may ask for `site` of `sites`, which may be a later set than the
 * connection's own. If not, the answer is 421. Both sites must have the same client CAs, or none,
 * and the client must pass that site's CRLs. */
bool tls_connection_may_ask(const tls_connection *tls, const tls_sites *sites, size_t site);

/* Less than that: whether the site would accept the certificate that the client showed, or that it
 * showed none. Slow once after each change to the site's CAs or CRLs. */
bool tls_connection_satisfies(const tls_connection *tls, const tls_sites *sites, size_t site);

/* Whether the session was revoked, or the client's certificate has expired, since the handshake.
 * Cheap enough for each request. */
bool tls_connection_is_revoked(tls_connection *tls);
