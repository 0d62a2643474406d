/* How Redis Cluster divides keys among its nodes. No I/O. */
#pragma once

#include "dcache/redis/command.h"

enum { REDIS_SLOTS = 16384 };

/* CRC-16/XMODEM of the key, or of its `{tag}` if it has one. */
unsigned redis_slot_of(span key);

typedef struct redis_slot_range {
    unsigned first, last;
    redis_location primary;
} redis_slot_range;

/* Reads one item of the reply that `speaker` gave to CLUSTER SLOTS. */
MUST_USE bool redis_slot_range_parse(redis_slot_range *out, const redisReply *item,
                                     const redis_location *speaker);

typedef struct redis_redirect {
    bool is_lasting; /* MOVED; otherwise ASK, which holds for one command */
    unsigned slot;
    redis_location to;
} redis_redirect;

/* Reads an error such as `MOVED 3999 192.0.2.9:6381`. False for any other. */
MUST_USE bool redis_redirect_parse(redis_redirect *out, span error, const redis_location *speaker);
