/* The bytes to and from one server: it finds an address, connects, and speaks TLS if the account
 * does. It knows nothing of Redis's protocol. Its owner's task drives it, and keeps the time. */
#pragma once

#include "base/net/resolver.h"
#include "base/tls/byte_stream.h"
#include "dcache/redis/account.h"
#include "dcache/redis/location.h"

/* How often a name is looked up. */
enum { REDIS_NAME_INTERVAL_MS = 5000 };

typedef struct redis_transport {
    redis_account *account;
    loop_task *owner;
    redis_location where; /* as it was given */
    redis_location peer;  /* with the address that was dialled last */

    name_watch *follower; /* NULL if `where` has an address */
    address *addresses;
    size_t address_count, next_address, addresses_tried;
    bool has_moved; /* the name no longer leads to `peer` */

    enum {
        TRANSPORT_CLOSED,
        TRANSPORT_RESOLVING,
        TRANSPORT_DIALLING,
        TRANSPORT_HANDSHAKING,
        TRANSPORT_OPEN
    } stage;
    byte_stream stream;
    fault failure;     /* after IO_FAILED */
    bool is_tls_fault; /* TLS itself has failed, as with a wrong certificate; not the network */
} redis_transport;

void redis_transport_init(redis_transport *transport, redis_account *account,
                          const redis_location *where, loop_task *owner);
void redis_transport_free(redis_transport *transport);

/* Call until it gives IO_OK or IO_FAILED. It tries each address of a name. */
io_status redis_transport_connect(redis_transport *transport);

/* Ends a connection, or the attempt at one. */
void redis_transport_disconnect(redis_transport *transport);

/* What a connection that has not opened is waiting for, as the cause of a timeout. */
const char *redis_transport_delay(const redis_transport *transport);

/* Sends the first bytes of a connection, and leaves no copy of them in memory. */
void redis_transport_write_secret(redis_transport *transport, span bytes);

/* Appends to the stream's input. The end of the stream is a failure too. */
io_status redis_transport_fill(redis_transport *transport);
io_status redis_transport_flush(redis_transport *transport);
