/* Listens to one Pub/Sub channel, on a connection of its own. It is only a shortcut: a node whose
 * Redis user may not subscribe goes without, and no failure here counts as trouble. Belongs to the
 * farm thread. */
#pragma once

#include "dcache/redis/connection.h"
#include "dcache/redis/records.h"

/* Lua: whether this user may run a command, asked so that Redis logs no refusal. Redis before 7
 * cannot say, and gives true. */
#define REDIS_LUA_MAY(arguments) "(not redis.acl_check_cmd or redis.acl_check_cmd(" arguments ")) "

typedef struct redis_channel redis_channel;

struct redis_channel {
    const redis_records *records;
    span name; /* also a key's, whose node it connects to */
    void (*published)(redis_channel *channel, span message);

    redis_connection connection;
    bool is_open, is_waiting; /* for the answer to a step of subscribing */
    uint64_t subscribed_id;   /* of the connection that has subscribed */
    uint64_t failovers_seen;  /* a former master may run on, and hears of nothing */
    uint64_t next_try_ms;
};

/* The caller fills the first three fields, zeroes the rest, and calls this regularly while Redis
 * answers. It subscribes, and does so again after a failure. */
void redis_channel_keep_open(redis_channel *channel, uint64_t now_ms);

void redis_channel_close(redis_channel *channel);
