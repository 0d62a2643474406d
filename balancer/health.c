#include "balancer/health.h"

enum { MOST_FALLS = 5, MEMORY_INTERVALS = 24, HOLD_AFTER_SILENCE_MS = 2000 };

static void health_enter(backend_health *health, backend_state state, uint64_t now_ms) {
    if (health->state != state) {
        health->state = state;
        health->since_ms = now_ms;
        health->was_silent &= state != BACKEND_UP;
    }
}

static void note_pass(backend_health *health, uint64_t now_ms, uint64_t interval_ms) {
    if (health->state == BACKEND_UP)
        return;
    health_enter(health, BACKEND_DAMPED, now_ms);
    uint64_t hold_ms = health->falls > 1 ? interval_ms << (health->falls - 1) : 0;
    if (health->was_silent)
        hold_ms = MAX(hold_ms, HOLD_AFTER_SILENCE_MS);
    if (now_ms - health->since_ms >= hold_ms)
        health_enter(health, BACKEND_UP, now_ms);
}

static void note_failure(backend_health *health, check_result result, uint64_t now_ms) {
    bool was_passing = health->state == BACKEND_UP || health->state == BACKEND_DAMPED;
    if (was_passing && health->falls < MOST_FALLS)
        health->falls++;
    health->was_silent |= result == CHECK_TIMED_OUT;
    health_enter(health, BACKEND_DOWN, now_ms);
}

void backend_health_note(backend_health *health, check_result result, uint64_t now_ms,
                         uint64_t interval_ms) {
    if (now_ms - health->since_ms >= MEMORY_INTERVALS * interval_ms)
        health->falls = 0;
    health->is_doubted =
        check_got_no_reply(result) && health->state == BACKEND_UP && !health->is_doubted;
    if (result == CHECK_PASSED)
        note_pass(health, now_ms, interval_ms);
    else if (result == CHECK_DRAINING)
        health_enter(health, BACKEND_DRAINING, now_ms);
    else if (!health->is_doubted)
        note_failure(health, result, now_ms);
}

void backend_health_end_damping(backend_health *health, uint64_t now_ms) {
    if (health->state == BACKEND_DAMPED)
        health_enter(health, BACKEND_UP, now_ms);
}

const char *backend_state_name(backend_state state) {
    static const char *const names[] = {
        [BACKEND_UNCHECKED] = "unchecked", [BACKEND_UP] = "up",         [BACKEND_DOWN] = "down",
        [BACKEND_DRAINING] = "draining",   [BACKEND_DAMPED] = "damped",
    };
    return names[state];
}
