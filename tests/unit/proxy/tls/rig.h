/* A single node's TLS in one thread: sites from YAML, and pairs of connections over a socket pair.
 */
#pragma once

#include "base/tls/client.h"
#include "proxy/tls/server.h"

/* A file with a new key, and a self-signed certificate for these names, as in "DNS:a,IP:::1". */
const char *rig_make_certificate(const char *names);

typedef struct rig {
    config *file;
    tls_options protocol;
    tls_session_options sessions;
    ARRAY_OF(tls_site_options) site_options;
    tls_sites *sites; /* NULL after a fault */

    event_loop *loop;
    dcache *farm;
    dcache_client *records;
    tls_service *service;
    tls_worker *worker;
    loop_task idle; /* owns the sockets: tests drive the connections themselves */
} rig;

/* The text is a `proxy` section with the keys `tls`, `sessions` and `sites`. */
rig *rig_open(const char *format, ...) PRINTF_LIKE(1, 2);
void rig_close(rig *node);

typedef struct rig_end {
    buffered_socket sock;
    tls_connection *tls;
} rig_end;

typedef struct rig_pair {
    rig_end client, server;
} rig_pair;

void rig_pair_open(rig_pair *pair, rig *node, tls_client *client, const char *host);

/* Whether both sides finished. If so, the client has also read its ticket. */
bool rig_pair_shake(rig_pair *pair);
void rig_pair_close(rig_pair *pair);

/* Stands in for the loop: tells an end that its socket may be ready. Returns its connection. */
tls_connection *rig_turn(rig_end *end);
