/* Sessions and application state in Redis, under one farm key. Each record is a Redis key of its
 * own, which Redis expires. The functions that send return as redis_cluster_send does. */
#pragma once

#include "dcache/redis/cluster.h"
#include "dcache/redis/sealing.h"

/* One farm key's part of Redis. */
typedef struct redis_records {
    redis_cluster *cluster;
    redis_sealing *sealing;
} redis_records;

/* `request` gives `done`, `owner` and `note`. Redis keeps the later of two writes of state. If
 * that is the one it had, the reply is as for redis_records_get. */
MUST_USE bool redis_records_put(const redis_records *records, const record *item,
                                redis_request request);
MUST_USE bool redis_records_get(const redis_records *records, span name, redis_request request);

/* See redis_cluster_may_retry. */
MUST_USE bool redis_records_may_retry(const redis_records *records, span key);

/* The record in a reply to redis_records_get, with the time that it has left. It lasts until the
 * next one is unsealed. False if there is none. */
MUST_USE bool redis_records_read(const redis_records *records, const redisReply *reply,
                                 record *item);

/* Lua: lets the rest of a script write to the hash `key` even if Redis is full, which it allows
 * after any delete. The field is never there, so the hash is never emptied and removed. */
#define REDIS_LUA_WRITE_EVEN_IF_FULL "redis.call('HDEL', key, 'unused') "

/* Runs a Lua script on one Redis key. The words of `request`, at most four, are its arguments. */
MUST_USE bool redis_records_run(const redis_records *records, const char *script, span name,
                                redis_request request);
