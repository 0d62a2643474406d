#include "proxy/server/coalescing.h"

enum {
    SHORTEST_US = 50, /* the kernel's timers are no finer by default */
    FEWEST_REQUESTS_PER_INTERVAL = 2,
    FEWEST_REQUESTS_PER_MS = 13, /* with fewer, a worker has CPU to spare */
};

uint64_t coalescing_end_window(coalescing *self, uint64_t now_us) {
    uint64_t interval_us = self->duration_sum_us / MAX(self->count, 1) / COALESCING_DIVISOR;
    uint64_t window_us = now_us - self->window_began_us;
    bool pays = interval_us >= SHORTEST_US &&
                self->count * interval_us >= FEWEST_REQUESTS_PER_INTERVAL * window_us &&
                self->count * 1000 > FEWEST_REQUESTS_PER_MS * window_us;
    *self = (coalescing){.window_began_us = now_us};
    return pays ? interval_us : 0;
}
