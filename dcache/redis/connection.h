/* A pipelined connection to one Redis server or Sentinel, which logs in, checks that the server
 * answers, and connects again after a failure. Belongs to one loop. */
#pragma once

#include "dcache/redis/command.h"
#include "dcache/redis/transport.h"

typedef struct redis_connection redis_connection;

typedef enum redis_health {
    REDIS_UNTRIED, /* a connection is being made, and none has failed */
    REDIS_UP,
    REDIS_UNREACHABLE,
    REDIS_REFUSING, /* it answers, but will not let us in, or is not the server that we want */
} redis_health;

/* Neither function may close a connection. */
typedef struct redis_connection_owner {
    event_loop *loop;
    redis_account account;
    const char *title;        /* what messages call the servers, such as "Redis" */
    const char *password_key; /* the config keys that messages point to */
    const char *tls_key;
    bool needs_master; /* a server is asked for its role, and a replica is refused */
    const _Atomic uint64_t *prompt_ms; /* a reply that takes longer is late */
    uint64_t connections_made;

    /* Takes over the command. */
    void (*replied)(redis_connection *connection, redis_command *command, const redisReply *reply);
    void (*health_changed)(redis_connection *connection);
} redis_connection_owner;

struct redis_connection {
    redis_connection_owner *owner;
    void *context; /* the owner's */
    redis_health health;
    fault trouble; /* why it is unreachable or refusing */
    uint64_t connection_id;

    redis_transport transport;
    redisReader *reader; /* NULL unless the transport is open */
    redisReply *reply;   /* the one that the owner is being given */
    redisReplyObjectFunctions builders;
    const redisReplyObjectFunctions *library_builders;
    size_t reply_bytes; /* of the reply that is being read */
    size_t greetings_left;
    list commands; /* unanswered, in order; they are sent once the connection is up */
    size_t command_bytes;
    uint64_t quiet_since_ms;
    uint64_t round_trip_ms; /* the quickest reply of the last window of time; 0 before that ends */
    uint64_t quickest_ms, window_ends_ms, window_replies, counted_ms; /* of the present one */
    bool had_late_reply;                                              /* since the last check */
    unsigned late_checks; /* checks that found it late, since its last prompt reply */
    bool is_replica;      /* it has answered as one, and has accepted no write since */
    bool must_reconnect;  /* this very connection has answered so */
    uint64_t reconnect_ms, reconnect_pause_ms; /* after a refusal; the pause grows until it ends */
    loop_task task;
    void (*published)(redis_connection *connection, span message); /* set on a subscriber's */
    loop_timer check;
};

void redis_connection_open(redis_connection *connection, redis_connection_owner *owner,
                           const redis_location *where, void *context);

/* Sends what it can without waiting, and drops the unanswered commands with no call. */
void redis_connection_close(redis_connection *connection);

/* Ends the present connection, so that no reply on it is believed. Its commands get none. */
void redis_connection_abandon(redis_connection *connection);

/* Inside `replied`: takes over the reply, which is then to be freed with freeReplyObject. */
redisReply *redis_connection_keep_reply(redis_connection *connection);

static inline bool redis_connection_is_failing(const redis_connection *connection) {
    return connection->health == REDIS_UNREACHABLE || connection->health == REDIS_REFUSING;
}

/* Whether it is up, but has kept answering late. */
bool redis_connection_is_slow(const redis_connection *connection);

/* False while the server is failing, or too much waits for it. */
bool redis_connection_has_room(const redis_connection *connection);

/* Takes over the command. It leaves at the end of this turn of the loop. */
void redis_connection_send(redis_connection *connection, redis_command *command);

/* This owner's commands will not call back. */
void redis_connection_disown(redis_connection *connection, const void *command_owner);
