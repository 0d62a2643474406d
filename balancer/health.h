/* Turns the results of a backend's checks into its state. No I/O. */
#pragma once

#include "base/compiler.h"

typedef enum check_result {
    CHECK_PASSED,
    CHECK_UNANSWERED, /* no connection, or no answer in time */
    CHECK_FAILED,     /* the backend said that it is not well */
    CHECK_DRAINING,
} check_result;

typedef enum backend_state {
    BACKEND_UNCHECKED,
    BACKEND_UP,
    BACKEND_DOWN,
    BACKEND_DRAINING,
    BACKEND_DAMPED, /* passes, but has fallen so often that it must keep passing for a while */
} backend_state;

/* All zero is a backend that has not been checked. */
typedef struct backend_health {
    backend_state state;
    uint64_t since_ms;
    unsigned falls;  /* recent ones */
    bool is_doubted; /* up, but its last check went unanswered: ask again at once */
} backend_health;

/* The first recovery is immediate. After further falls a backend is damped for 2, 4, 8, then 16
 * intervals; 24 intervals in one state clear its record. A drain is no fall. */
void backend_health_note(backend_health *health, check_result result, uint64_t now_ms,
                         uint64_t interval_ms);

/* Ends the damping, for when no other backend is alive. */
void backend_health_pardon(backend_health *health, uint64_t now_ms);

const char *backend_state_name(backend_state state);
