/* What the server's and the client's sides of a connection build on. */
#pragma once

#include "base/tls/connection.h"

#include <openssl/ssl.h>

/* What differs between a server's and a client's connection. Only `release` must be set. */
typedef struct connection_role {
    void (*established)(tls_connection *tls);
    void (*refused)(tls_connection *tls, int openssl_reason); /* the handshake failed */
    void (*release)(tls_connection *tls);                     /* frees the enclosing struct */
} connection_role;

struct tls_connection {
    SSL *ssl;              /* its application data points back to this struct */
    buffered_socket *sock; /* NULL under QUIC */
    loop_task *owner;
    const connection_role *role;
    char *error;

    uint64_t last_write_ms;
    size_t burst_bytes;      /* written since the connection was last quiet */
    size_t read_allowance;   /* what this call may still take from the socket */
    size_t unprompted_bytes; /* queued by reads since the queue was last empty */

    bool is_established, has_failed, peer_finished;
    bool saw_bytes, saw_end;
    bool was_cut;
    bool is_held; /* the queue holds what the peer must not see yet */
};

void connection_init(tls_connection *tls, const connection_role *role, SSL_CTX *context,
                     buffered_socket *sock);

/* Runs the owner's task soon. */
void connection_wake(tls_connection *tls);

/* Makes every later call fail, with the first cause given. Returns IO_FAILED. */
io_status connection_fail(tls_connection *tls, const char *cause);
