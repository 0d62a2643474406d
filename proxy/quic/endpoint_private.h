/* The endpoint's state, which its three files share. endpoint.c keeps the sockets open and sends,
 * binding.c keeps the map of connection IDs, and dispatch.c decides where each datagram goes. */
#pragma once

#include "proxy/quic/endpoint.h"
#include "proxy/quic/service_private.h"

/* One worker's hold on a port. */
typedef struct quic_listener {
    list link;
    quic_endpoint *endpoint;
    quic_port *port;
    list blocked; /* bindings that wait for the backlog to be sent */
    loop_task unblocked;
    udp_share share;
    const quic_binding *last_to_ask_pause; /* or NULL */
} quic_listener;

struct quic_endpoint {
    quic_service *service;
    uint16_t worker;
    quic_handler handler;
    loop_task update;
    loop_timer retry_update;
    list listeners;
    hash_map ids;
    quic_reset_budget resets;

    /* Made with the first listener. */
    udp_buffers *buffers;
    quic_id_codec codecs[QUIC_ID_KINDS];
    watch inbox;
    loop_task read_inbox;
};

/* An entry of the endpoint's `ids`. */
typedef struct bound_id {
    hash_entry entry;
    list link;
    quic_binding *binding;
    uint8_t bytes[QUIC_ID_MOST];
    /* The balancer that last relayed a datagram with this ID, if any. It is told when the ID ends.
     */
    struct id_relay *relay;
} bound_id;

/* The listener that a datagram to `local` would reach; NULL if there is none. */
quic_listener *quic_listener_find(const quic_endpoint *self, const address *local);

/* Tells the path's balancer that it can forget `id`. */
void quic_listener_end_id(quic_listener *listener, const udp_ends *hop,
                          const quic_relay_header *relay, span id);

/* A datagram with this ID has come by `path`. */
void bound_id_note_path(bound_id *id, const quic_path *path);

/* The token that a connection which began on `path` has for `id`. */
void quic_path_reset_token(const quic_service *quic, const quic_path *path, span id,
                           uint8_t token[QUIC_RESET_TOKEN_SIZE]);

/* `is_forwarded` if the datagram came from the inbox. */
void quic_dispatch(quic_listener *listener, const udp_ends *hop, span datagram, bool is_forwarded);

/* Dispatches some of what other workers and processes have forwarded. */
void quic_dispatch_inbox(loop_task *read_inbox);
