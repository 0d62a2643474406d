/* Holds back the replies to writes until enough of a server's replicas have them, so that a
 * failover does not lose what was confirmed. Redis's WAIT stalls every later command of its
 * connection, so these writes have a connection of their own, apart from sessions and reads. */
#pragma once

#include "dcache/redis/connection.h"

typedef struct redis_replica_wait {
    redis_connection connection;
    uint64_t required;
    list held; /* writes that the server has run */
    bool is_waiting;
    uint64_t acknowledged, short_until_ms; /* of the last WAIT that too few answered */
} redis_replica_wait;

/* The owner's `replied` gets every reply, and passes good ones to writes on to _hold. */
redis_replica_wait *redis_replica_wait_open(redis_connection_owner *owner,
                                            const redis_location *where, void *context,
                                            uint64_t required);
void redis_replica_wait_close(redis_replica_wait *wait);

/* Inside `replied`: takes over the command. It ends with this reply once the replicas have it, and
 * otherwise with none, within about a second. */
void redis_replica_wait_hold(redis_replica_wait *wait, redis_command *command);

/* This owner's commands will not call back. */
void redis_replica_wait_disown(redis_replica_wait *wait, const void *command_owner);

/* Whether writes have lately failed for lack of replicas. */
bool redis_replica_wait_is_short(const redis_replica_wait *wait, fault *why);
