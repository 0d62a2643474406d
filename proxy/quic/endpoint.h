/* One worker's QUIC endpoint: everything below a connection. It reads the UDP sockets, brings each
 * datagram to the worker and process that holds its connection, maps connection IDs to connections,
 * talks to balancers and sends stateless resets. It knows no QUIC library. Belongs to that worker.
 */
#pragma once

#include "base/core/hash_map.h"
#include "base/quic/packet.h"
#include "proxy/quic/path.h"

typedef struct quic_endpoint quic_endpoint;
typedef struct quic_service quic_service;

/* A connection's place in the endpoint. It lies inside the connection; its fields are private. */
typedef struct quic_binding {
    quic_endpoint *endpoint;
    struct quic_listener *listener;
    list ids, blocked_link;
    loop_task *unblocked;
    quic_id_kind kind;
    quic_reset_key reset_key;
    address asked;
} quic_binding;

/* The front end. A datagram and a path last only for the call. All but `trusts` may send, and open
 * and close bindings. */
typedef struct quic_handler {
    /* A datagram whose first packet has one of the binding's IDs. */
    void (*receive)(quic_binding *binding, const quic_path *path, span datagram);

    /* A datagram of QUIC_INITIAL_LEAST bytes or more, with a long header of any version but 0, for
     * no connection. `may_accept` is false once this process takes no new connections there. */
    void (*begin)(void *context, const quic_path *path, span datagram, bool may_accept);

    /* Whether the listener believes what the balancer at `relay` says about its clients. */
    bool (*trusts)(void *context, const address *listener, const address *relay);
    void *context;
} quic_handler;

/* On the worker's thread. It reads nothing until the service is told to serve. */
quic_endpoint *quic_endpoint_open(quic_service *quic, size_t worker, event_loop *loop,
                                  const quic_handler *handler);

/* After every binding is closed. */
void quic_endpoint_close(quic_endpoint *self);

/* Whether any worker of the process has a connection. Until none has, every worker must run on,
 * since the kernel may give it the datagrams of another's. */
bool quic_endpoint_is_busy(const quic_endpoint *self);

/* A key for Retry and NEW_TOKEN tokens. All workers have the same, and an upgrade keeps it. */
span quic_endpoint_token_key(const quic_endpoint *self);

/* An ID that leads to this worker but to no connection, for a Retry packet. */
void quic_endpoint_make_id(quic_endpoint *self, const quic_path *path, uint8_t id[QUIC_ID_SIZE]);

/* Sends `datagrams`, which lie end to end and have `segment_size` bytes each, but for the last,
 * which may be shorter. Any number may be given. Nothing has to be sent again: what finds the
 * socket full waits in a bounded backlog. */
void quic_endpoint_send(quic_endpoint *self, const quic_path *path, span datagrams,
                        size_t segment_size);

/* Within `begin`, with its path. `unblocked` is the task that quic_binding_may_send defers. */
void quic_binding_open(quic_binding *binding, quic_endpoint *owner, const quic_path *path,
                       loop_task *unblocked);

/* Removes all its IDs. Datagrams for them are answered with stateless resets from now on. */
void quic_binding_close(quic_binding *binding);

/* Makes a new ID and its stateless reset token, and adds the ID. */
void quic_binding_issue_id(quic_binding *binding, uint8_t id[QUIC_ID_SIZE],
                           uint8_t token[QUIC_RESET_TOKEN_SIZE]);

/* Adds the destination ID of the datagram that began the connection. */
void quic_binding_add_id(quic_binding *binding, span id);

/* Does nothing if the binding has no such ID. */
void quic_binding_remove_id(quic_binding *binding, span id);

/* False while the socket has a backlog; the binding's task is then deferred once it has none. Ask
 * before writing a burst of packets. */
bool quic_binding_may_send(quic_binding *binding);

/* As udp_socket_pause_reading, for the socket that this connection shares with the worker's others.
 * It pauses only while several connections ask in turn: a lone download would lose more speed than
 * its worker saves. */
void quic_binding_pause_reading(quic_binding *binding, uint64_t most_us);
