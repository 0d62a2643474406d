/* A command for Redis, and the reading of its reply. */
#pragma once

#include "base/core/list.h"
#include "dcache/redis/location.h"

#include <hiredis/hiredis.h>

enum { REDIS_WORDS_MAX = 8 };

typedef struct redis_outcome {
    const redisReply *reply;      /* NULL if none came; the command may have run all the same */
    const void *note;             /* a copy of the request's */
    uint64_t connection_id;       /* differs between any two connections; 0 with no reply */
    const redis_location *server; /* NULL with no reply */
    bool is_from_replica;         /* which may lack what its primary has acknowledged */
} redis_outcome;

typedef void redis_done(void *owner, const redis_outcome *outcome);

typedef struct redis_request {
    span words[REDIS_WORDS_MAX]; /* up to the first whose `data` is NULL */
    redis_done *done;            /* may be NULL */
    void *owner;
    span note;            /* plain data for `done` */
    bool always_writes;   /* so a server that accepts it is no replica */
    bool is_retry;        /* redis_cluster_may_retry allowed it */
    bool awaits_replicas; /* it succeeds only once `farm.redis_replicas` replicas have it */
} redis_request;

/* A request on its way, in one allocation. */
typedef struct redis_command {
    list link;
    redis_done *done;
    void *owner;
    span text; /* as it is sent */
    uint64_t sent_ms;
    unsigned redirects;
    bool always_writes, is_retry, awaits_replicas;
    uint64_t note[];
} redis_command;

redis_command *redis_command_create(const redis_request *request);

/* Calls `done` and frees the command. */
void redis_command_finish(redis_command *command, redis_outcome outcome);

/* These accept NULL, and take a reply of another type as empty. An error comes without the
 * arguments that a server quotes from a command it does not know, which may be a password. */
span redis_reply_text(const redisReply *reply);
span redis_reply_error(const redisReply *reply);
size_t redis_reply_count(const redisReply *reply);
const redisReply *redis_reply_item(const redisReply *reply, size_t index);

/* The value of `key` in a list of keys and values. */
span redis_reply_field(const redisReply *reply, const char *key);

/* False unless the reply is a number of 0 or more. */
MUST_USE bool redis_reply_number(const redisReply *reply, uint64_t *number);

/* Redis may wrap the error of a script's command in words of its own, so this looks anywhere. */
bool redis_reply_error_has(const redisReply *reply, const char *words);

static inline bool redis_reply_is_good(const redisReply *reply) {
    return reply && reply->type != REDIS_REPLY_ERROR;
}
