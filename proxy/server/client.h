/* A client's connection, as all its stages and protocols share it. Over QUIC its stream has TLS,
 * but no socket. Belongs to its worker. */
#pragma once

#include "base/tls/byte_stream.h"
#include "proxy/server/context.h"

typedef struct client_connection client_connection;

/* Enough for the heads of most requests. */
enum { CLIENT_READ_AHEAD_BYTES = 4096 };

/* A stage in the connection's life. */
typedef struct client_protocol {
    /* Called when the socket is ready, or something else has woken the connection's task. */
    void (*serve)(client_connection *conn);

    /* The connection's timer has run out. */
    void (*expire)(client_connection *conn);

    /* Frees `state`. May be NULL. */
    void (*release)(client_connection *conn);
} client_protocol;

typedef enum client_ending {
    ENDING_NONE,
    ENDING_DROP,   /* close at once: the peer is gone, or has timed out */
    ENDING_AGREED, /* flush and close; the peer will send no more */
    ENDING_LINGER, /* flush, then discard input, so that no reset loses the last reply */
    ENDING_CUT,    /* the same without close_notify: the reply's framing shows that it is short */
    ENDING_RESET,  /* send a TCP reset, where nothing else would show that the reply is short */
} client_ending;

struct client_connection {
    byte_stream stream;
    loop_task task;
    loop_timer timer;
    const client_protocol *protocol;
    void *state; /* the protocol's */
    client_ending ending;
    uint64_t stall_timeout_ms; /* see client_set_stall_timeout */
    bool is_draining;          /* the client is to leave as soon as no request is lost by it */
    bool has_served;           /* at least one request */
    bool counts_by_peer;       /* against the limit per client */

    server_context *server;
    list link; /* among the server's clients */
    requester requester;
    generation *opening; /* the settings that it was accepted under, until its handshake ends */
    client_identity identity;
    address_text peer_text;
    uint64_t linger_until_ms;
};

/* Lets go of `opening`. A connection may stay for days, and must not keep old settings alive; its
 * requests hold their own. */
void client_end_opening(client_connection *conn);

/* The protocol is released, and the connection closed, from a later task. Only the first call's
 * `ending` is used. */
void client_end(client_connection *conn, client_ending ending);

/* Has `expire` called once the client has moved no bytes for this long. A value that differs from
 * the last one counts from now. 0 means that nobody waits for the client; `expire` may still be
 * called, and must then do nothing. */
void client_set_stall_timeout(client_connection *conn, uint64_t stall_timeout_ms);

/* Asks the client, or all present and future ones, to leave as soon as that loses no request. */
void client_drain(client_connection *conn);
void clients_drain(server_context *server);

/* Closes and frees it at once. Not from inside its protocol. */
void client_free(client_connection *conn);
void clients_close(server_context *server);
