#include "balancer/quic_liveness.h"

/* In periods. */
enum { DOUBT = 2, SECOND = 1000 / QUIC_GREETING_PERIOD_MS, HOST_IS_GONE = 5 * SECOND };

bool quic_liveness_is_accepting(const quic_liveness *state) {
    return state->was_accepting && state->missed < SECOND;
}

bool quic_liveness_should_connect(const quic_liveness *state) {
    return state->missed == DOUBT || state->missed == 2 * (uint64_t)DOUBT ||
           (state->missed > 0 && state->missed % SECOND == 0);
}

bool quic_liveness_is_dead(const quic_liveness *state, connect_outcome outcome) {
    switch (outcome) {
    case CONNECT_REFUSED: /* a proxy that is finishing refuses connects too */
        return state->missed >= (state->was_accepting ? DOUBT : SECOND);
    case CONNECT_UNANSWERED:
        return state->missed >= HOST_IS_GONE;
    case CONNECT_SUCCEEDED:
        break;
    }
    return false;
}
