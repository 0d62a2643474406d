/* Sessions and application state in Redis, under one farm key. Each record is a Redis key of its
 * own, which Redis expires. The functions that send return as redis_cluster_send does. */
#pragma once

#include "dcache/redis/cluster.h"
#include "dcache/redis/vault.h"

/* One farm key's part of Redis. */
typedef struct redis_shelf {
    redis_cluster *cluster;
    redis_vault *vault;
} redis_shelf;

/* `request` gives `done`, `owner` and `note`. Redis keeps the later of two writes of state. */
MUST_USE bool redis_shelf_put(const redis_shelf *shelf, const record *item, redis_request request);
MUST_USE bool redis_shelf_get(const redis_shelf *shelf, span name, redis_request request);

/* The record in a reply to redis_shelf_get, with the time that it has left. It lasts until the
 * vault opens another. False if there is none. */
MUST_USE bool redis_shelf_read(const redis_shelf *shelf, const redisReply *reply, record *item);

/* Runs a Lua script on one Redis key. The words of `request`, at most four, are its arguments. */
MUST_USE bool redis_shelf_run(const redis_shelf *shelf, const char *script, span name,
                              redis_request request);
