/* Stateless resets (RFC 9000 §10.3), which tell a client that its connection is gone. Whoever
 * learns an ID's token can end that connection, so make a reset only for an ID that is certainly in
 * use nowhere that has the same key (§21.11). No I/O. */
#pragma once

#include "base/core/span.h"

enum { QUIC_RESET_KEY_SIZE = 16, QUIC_RESET_TOKEN_SIZE = 16, QUIC_RESET_MOST = 43 };

typedef struct quic_reset_key {
    uint8_t secret[QUIC_RESET_KEY_SIZE];
} quic_reset_key;

bool quic_reset_key_equal(const quic_reset_key *a, const quic_reset_key *b);

/* `scope`, of at most 32 bytes, sets apart the tokens of servers that have the same key. */
void quic_reset_token(const quic_reset_key *key, span scope, span id,
                      uint8_t token[QUIC_RESET_TOKEN_SIZE]);

typedef struct quic_reset {
    uint8_t bytes[QUIC_RESET_MOST];
} quic_reset;

/* The answer to a datagram of `trigger_size` bytes, as a view of `reset`. It is shorter than that,
 * so that two servers cannot answer each other for ever, and empty if it cannot be. */
span quic_reset_write(quic_reset *reset, const uint8_t token[QUIC_RESET_TOKEN_SIZE],
                      size_t trigger_size);

/* Bounds the resets that one thread sends in answer to datagrams. All zero is a full budget. */
typedef struct quic_reset_budget {
    uint64_t second, spent;
} quic_reset_budget;

enum { QUIC_RESETS_PER_SECOND = 10000 };

MUST_USE bool quic_reset_budget_take(quic_reset_budget *budget, uint64_t now_ms);
