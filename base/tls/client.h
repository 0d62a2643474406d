/* The client's side of a connection, to an https:// origin, Redis or an admin listener. */
#pragma once

#include "base/core/fault.h"
#include "base/tls/connection.h"

typedef struct tls_client_options {
    const char *ca_file;    /* NULL for the system's CAs */
    const char *cert, *key; /* to show to the server; NULL for none; `cert` may hold the key */
    bool skip_verify;
    bool skip_resumption; /* keeps no sessions, so the client may be freed before its connections */

    /* May be NULL. A server whose own certificate is in this file is accepted whatever its name,
     * issuer and dates. A file that cannot be read is ignored. */
    const char *known_cert;
} tls_client_options;

/* The file of CAs that these options rely on, which may be the system's; NULL if none. */
const char *tls_client_ca_path(const tls_client_options *options);

/* A number that changes when one of the files does. Blocks. */
uint64_t tls_client_stamp(const tls_client_options *options);

/* Whom to trust, and the latest session with each server. Made on the main thread with blocking
 * reads; any thread may then use it. Pools with equal options should share one. It must outlive its
 * connections. */
typedef struct tls_client tls_client;

MUST_USE tls_client *tls_client_create(const tls_client_options *options, fault *why);

/* Adds an owner. Each owner calls tls_client_free, which accepts NULL. */
tls_client *tls_client_hold(tls_client *client);
void tls_client_free(tls_client *client);

/* `sock` is connected. The server's certificate must name `host`: a DNS name, which is also sent as
 * SNI, or an IP address with no brackets. `host` and `port` pick the session to offer. */
tls_connection *tls_connection_connect(tls_client *client, buffered_socket *sock, const char *host,
                                       uint16_t port);

/* Before the handshake: offers HTTP/2, and nothing else, by ALPN. */
void tls_connection_offer_http2(tls_connection *tls);
