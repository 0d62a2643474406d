/* A client's connection: the PROXY header, the TLS handshake, then one protocol after another until
 * it is closed. Belongs to its worker. */
#pragma once

#include "proxy/message/request.h"
#include "proxy/options.h"
#include "proxy/tls/byte_stream.h"

typedef struct client client;

/* A stage in the connection's life. `release` may be NULL. */
typedef struct client_protocol {
    void (*serve)(client *self);   /* the socket, or something that it waits for, has news */
    void (*expire)(client *self);  /* `alarm` has run out */
    void (*release)(client *self); /* frees `session` */
} client_protocol;

typedef enum client_ending {
    ENDING_NONE,
    ENDING_DROP,   /* at once: the peer is gone, or has had its time */
    ENDING_AGREED, /* in good order, and the peer will send no more */
    ENDING_LINGER, /* in good order, reading on so that no reset overtakes the last reply */
    ENDING_CUT,    /* the same without TLS's goodbye: the reply's framing shows that it is short */
    ENDING_RESET,  /* where nothing else would show it */
} client_ending;

struct client {
    byte_stream stream;
    loop_task task;
    loop_timer timer;
    const client_protocol *protocol;
    void *session; /* the protocol's */
    client_ending ending;
    uint64_t patience_ms; /* see client_await */
    bool is_draining;     /* the client is to leave as soon as no request is lost by it */
    bool has_served;      /* a whole request */
    bool counts_by_peer;  /* against the limit per client */

    worker *worker;
    list by_worker;
    generation *opening; /* the settings that it was accepted under; NULL once it can ask */
    address listener_at;
    client_identity identity;
    address_text peer_text;
    uint64_t linger_until_ms;
};

/* Takes over `fd`. `listener` is of the worker's current settings. */
void client_accept(worker *owner, const listener_options *listener, int fd, const address *peer);

/* The protocol is released, and the connection closed, from a later task. The first call counts. */
void client_end(client *self, client_ending ending);

/* Gives the client `patience_ms` from when it last moved any bytes, or from now if it had another
 * amount before. 0 means that nobody waits for it, and `expire` must then do nothing. */
void client_await(client *self, uint64_t patience_ms);

void client_drain(client *self);
void clients_drain(worker *owner);

/* Closes and frees it at once. Not from inside its protocol. */
void client_free(client *self);
void clients_close(worker *owner);
