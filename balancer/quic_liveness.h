/* Decides from unanswered greetings and TCP connects whether a proxy has died. Its clients are then
 * reset, so the evidence must be of a kind that an outsider cannot make (RFC 9000 §21.11): ICMP
 * counts for nothing, and neither does silence alone, which a flood could cause. No I/O. */
#pragma once

#include "base/core/compiler.h"

enum { QUIC_GREETING_PERIOD_MS = 100 };

typedef enum connect_outcome {
    CONNECT_SUCCEEDED,
    CONNECT_REFUSED,
    CONNECT_UNANSWERED, /* it timed out, or there is no route */
} connect_outcome;

typedef struct quic_liveness {
    uint64_t missed;    /* periods in a row that have ended with no welcome */
    bool was_accepting; /* by the last welcome */
} quic_liveness;

/* Whether the proxy should get new connections. */
bool quic_liveness_is_accepting(const quic_liveness *state);

/* Whether to try a TCP connect to the same address in this period. */
bool quic_liveness_should_connect(const quic_liveness *state);

bool quic_liveness_is_dead(const quic_liveness *state, connect_outcome outcome);
