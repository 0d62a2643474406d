/* Turns the results of a backend's checks into its state. No I/O. */
#pragma once

#include "base/core/compiler.h"

typedef enum check_result {
    CHECK_PASSED,
    CHECK_UNANSWERED, /* the connection was refused, or broke */
    CHECK_TIMED_OUT,  /* the host is cut off, or frozen */
    CHECK_FAILED,     /* the backend said that it is not well */
    CHECK_DRAINING,
} check_result;

typedef enum backend_state {
    BACKEND_UNCHECKED,
    BACKEND_UP,
    BACKEND_DOWN,
    BACKEND_DRAINING,
    BACKEND_DAMPED, /* passes, but must keep passing for a while */
} backend_state;

/* All zero is a backend that has not been checked. */
typedef struct backend_health {
    backend_state state;
    uint64_t since_ms;
    unsigned falls;  /* recent ones */
    bool is_doubted; /* up, but its last check went unanswered: ask again at once */
    bool was_silent; /* a check has timed out since it went down */
} backend_health;

/* A backend that refused a connection once is up again as soon as a check passes. If it goes down
 * again it is damped: it must keep passing for 2, 4, 8, then 16 intervals. After 24 intervals in
 * one state its failures are forgotten. A drain does not count as a failure.
 *
 * A backend whose checks timed out is damped for at least two seconds. It has missed its farm's
 * writes, and after a partition ARP can keep it from its peers for a second longer than from us. */
void backend_health_note(backend_health *health, check_result result, uint64_t now_ms,
                         uint64_t interval_ms);

static inline bool check_got_no_reply(check_result result) {
    return result == CHECK_UNANSWERED || result == CHECK_TIMED_OUT;
}

/* Ends the damping, for when no other backend is alive. */
void backend_health_end_damping(backend_health *health, uint64_t now_ms);

const char *backend_state_name(backend_state state);
