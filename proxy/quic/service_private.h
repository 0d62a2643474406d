/* The service as its endpoints see it. They may use it from their own threads. */
#pragma once

#include "base/net/udp_group.h"
#include "proxy/quic/path.h"
#include "proxy/quic/service.h"

#include <pthread.h>

enum { QUIC_PREDECESSORS_MOST = 64 };

/* The sockets of one listener. Each endpoint uses duplicates of them. */
typedef struct quic_port {
    list link;
    udp_group group;
    bool is_reserved;
    bool is_kept;   /* for the connections of predecessors */
    size_t holders; /* endpoints that have it open */
    atomic_bool is_accepting;
    atomic_size_t connections;
} quic_port;

/* A pair of unix datagram sockets. */
typedef struct quic_inbox {
    int read_fd, write_fd;
} quic_inbox;

/* An earlier process that is still finishing its connections. */
typedef struct quic_predecessor {
    uint16_t generation;
    offered_fd inbox;
} quic_predecessor;

typedef struct quic_keys {
    quic_id_key ids[QUIC_ID_KINDS];
    quic_reset_key reset;
    quic_path_key path;
    uint8_t token[32];
} quic_keys;

struct quic_service {
    /* These never change once an endpoint has a port. */
    size_t worker_count;
    quic_keys keys;
    uint16_t generation;
    quic_inbox *inboxes; /* one for each worker; NULL until the first port is bound */
    quic_predecessor predecessors[QUIC_PREDECESSORS_MOST];
    size_t predecessor_count;

    offered_fd own_inbox;       /* the first worker's, which passes on what is for the others */
    bool are_predecessors_gone; /* the main thread's */
    atomic_size_t connections;

    pthread_mutex_t lock; /* for the rest, and for all of a port but its atomics */
    list ports;
    loop_task **updates; /* each endpoint's, or NULL: posted when a port should open or close */
    bool is_serving, is_finishing;
};

/* It has no sockets yet, because a draining proxy had the address. */
static inline bool quic_port_is_awaited(const quic_port *port) {
    return port->group.count == 0;
}

static inline bool quic_port_is_needed(const quic_port *port) {
    return port->is_accepting || port->is_kept || port->connections > 0;
}

/* Under the lock: closes the ports that nobody needs or holds. */
void quic_service_sweep(quic_service *quic);

/* Under the lock, which it releases: makes a change to the ports known to the endpoints. */
void quic_service_end_change(quic_service *quic);

/* Under the lock, or before any endpoint is open. */
quic_port *quic_service_bind(quic_service *quic, const address *at, fault *why);

/* A connection has begun or ended on `port`. */
void quic_service_count(quic_service *quic, quic_port *port, bool has_begun);
