/* How Redis Cluster divides keys among its nodes. No I/O. */
#pragma once

#include "base/net/address.h"

enum { REDIS_SLOTS = 16384 };

/* CRC-16/XMODEM of the key, or of its `{tag}` if it has one. */
unsigned redis_slot_of(span key);

/* An empty host means that of the node which said it, `server`. */
MUST_USE bool redis_node_address(address *out, span host, uint64_t port, const address *server);

typedef struct redis_redirect {
    bool is_lasting; /* MOVED; otherwise ASK, which holds for one command */
    unsigned slot;
    address to;
} redis_redirect;

/* Reads an error such as `MOVED 3999 192.0.2.9:6381`. False for any other. */
MUST_USE bool redis_redirect_parse(redis_redirect *out, span error, const address *server);
