#include "communicator/flow.h"

enum {
    FIRST_WINDOW = 32,
    UNHEARD_MAX = 16,
    ECHO_LOST_MS =
        50, /* longer than any queueing delay, or a full queue would cause more sending */
    ECHO_TRUSTED_MS = 1000,
    TICK_MS = 1, /* if our multicasts do not return, send one window each tick */
};

void flow_init(flow *control) {
    *control = (flow){.window = FIRST_WINDOW};
}

uint64_t flow_allowance(flow *control, uint64_t unacknowledged, uint64_t now_ms,
                        uint64_t *retry_ms) {
    bool echoes = now_ms < control->echo_until_ms;
    uint64_t patience_ms = echoes ? ECHO_LOST_MS : TICK_MS;
    if (control->heard < control->sent && now_ms >= control->waiting_ms + patience_ms) {
        if (echoes)
            flow_note_loss(control, control->sent);
        control->heard = control->sent;
    }

    uint64_t unheard = control->sent - control->heard;
    uint64_t unheard_max = echoes ? MIN(control->window, UNHEARD_MAX) : control->window;
    if (unheard >= unheard_max) {
        *retry_ms = MIN(*retry_ms, control->waiting_ms + patience_ms);
        return 0;
    }
    if (unacknowledged >= control->window)
        return 0;
    return MIN(unheard_max - unheard, control->window - unacknowledged);
}

void flow_note_sent(flow *control, uint64_t now_ms) {
    if (control->heard == control->sent++)
        control->waiting_ms = now_ms;
    if (++control->growth >= control->window) {
        control->growth = 0;
        control->window = MIN(control->window + 1, FLOW_WINDOW_MAX);
    }
}

void flow_note_heard(flow *control, uint64_t number, uint64_t now_ms) {
    control->echo_until_ms = now_ms + ECHO_TRUSTED_MS;
    if (number <= control->heard)
        return;
    if (number > control->heard + 1)
        flow_note_loss(control, number - 1);
    control->heard = number;
    control->waiting_ms = now_ms;
}

void flow_note_loss(flow *control, uint64_t number) {
    if (number <= control->narrowed_at)
        return;
    control->narrowed_at = control->sent;
    control->window = MAX(control->window / 2, FLOW_WINDOW_MIN);
    control->growth = 0;
}
