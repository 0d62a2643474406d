#include "proxy/server/coalescing.h"

enum {
    SHORTEST_US = 50, /* the kernel's timers are no finer by default */
    FEWEST_REQUESTS_PER_INTERVAL = 2,
};

uint64_t coalescing_end_window(coalescing *self, uint64_t now_us) {
    uint64_t interval_us = self->duration_sum_us / MAX(self->count, 1) / COALESCING_DIVISOR;
    bool pays = interval_us >= SHORTEST_US &&
                self->count * interval_us >=
                    FEWEST_REQUESTS_PER_INTERVAL * (now_us - self->window_began_us);
    *self = (coalescing){.window_began_us = now_us};
    return pays ? interval_us : 0;
}
