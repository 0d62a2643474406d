/* The server's side of a connection, as its parts see it: server.c picks the site, and resumption.c
 * finds, judges and keeps sessions. */
#pragma once

#include "base/tls/connection_private.h"
#include "proxy/tls/facts.h"
#include "proxy/tls/service.h"
#include "proxy/tls/session.h"
#include "proxy/tls/sites_private.h"

typedef struct server_connection {
    tls_connection tls;
    struct quic_handshake *quic; /* during a handshake for QUIC; otherwise NULL */
    tls_worker *worker;
    const address *listener;
    const tls_sites *sites; /* NULL after the handshake, as is `site` */
    const tls_site *site;   /* NULL before the hello */
    tls_facts facts;
    tls_digest binding;
    tls_digest policy_met; /* the identity of the site's client policy, if `has_policy` */
    bool has_policy;

    session *session; /* NULL until one is accepted or begun; its verified chain lies behind it */
    char handle_text[2 * SESSION_HANDLE_SIZE];
    uint64_t revocations_seen;
    bool is_revoked;

    dcache_wait wait; /* for a look-up, and later for the new session's acknowledgement */
    uint64_t wait_began_us;
    resumption outcome;
    dcache_result lookup; /* if has_looked_up */
    bool has_looked_up;
    bool uses_tickets;
    bool has_new_id;
    bool is_rate_limited;
    int refusal; /* OpenSSL's reason, if the handshake failed */

    bool (*admits_full_handshake)(void *context); /* NULL if there is nobody (more) to ask */
    void *admits_context;
} server_connection;

#define HTTP3_PROTOCOL "h3"

/* The parts of server.c that quic_server.c builds on. `begin` follows the setting of `tls`. */
SSL_CTX *server_context_create(void);
void server_connection_begin(server_connection *server, tls_worker *worker, const tls_sites *sites,
                             const address *listener);
void server_connection_established(tls_connection *tls);
void server_connection_release(tls_connection *tls);

static inline server_connection *server_connection_of(const SSL *connection) {
    return CONTAINER_OF(SSL_get_app_data(connection), server_connection, tls);
}
