/* One run of the load generator: its settings, and the tally that its clients keep. One thread. */
#pragma once

#include "base/core/buffer.h"
#include "base/event/loop.h"
#include "base/net/address.h"

#include <openssl/ssl.h>

typedef enum load_mode {
    LOAD_FULL,   /* an operation is a full handshake and a request */
    LOAD_RESUME, /* a resumed handshake, on the next address each time, and a request */
    LOAD_KEEP,   /* a request on a connection that stays open */
    LOAD_IDLE,   /* a full handshake and a request, and then the connection is left open */
} load_mode;

typedef struct load {
    load_mode mode;
    ARRAY_OF(address) servers;
    const char *host;
    uint64_t body_bytes; /* of a right answer */
    SSL_CTX *context;
    buffer request;
    event_loop *loop;

    list resting;     /* clients with no operation */
    loop_task *pacer; /* deferred when one joins them */
    uint64_t operations, failures;
    const char *first_failure;
    buffer latencies_us; /* a uint32_t for each operation */
    buffer held;         /* with LOAD_IDLE, the descriptor of each */
} load;

/* Makes one operation at a time. */
typedef struct client client;

/* Where it needs a session or a connection, it begins with an operation that is not counted. */
client *client_create(load *run, size_t first_server);
void client_destroy(client *self);

/* Gives a resting client an operation, whose latency counts from `due_us`. False if none rests. */
bool client_dispatch(load *run, uint64_t due_us);
