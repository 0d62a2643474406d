#include "base/core/clock.h"

#include <time.h>

enum { READING_MAX_MS = 20 };

static uint64_t read_us(clockid_t which) {
    struct timespec now;
    clock_gettime(which, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

uint64_t clock_monotonic_us(void) {
    return read_us(CLOCK_BOOTTIME);
}

uint64_t clock_monotonic_ms(void) {
    return read_us(CLOCK_BOOTTIME) / 1000;
}

uint64_t clock_wall_ms(void) {
    return read_us(CLOCK_REALTIME) / 1000;
}

clock_reading clock_read_both(void) {
    clock_reading now;
    do {
        now.steady_ms = clock_monotonic_ms();
        now.wall_ms = clock_wall_ms();
    } while (clock_monotonic_ms() - now.steady_ms > READING_MAX_MS); /* paused in between */
    return now;
}

int64_t clock_watch_check(clock_watch *watch, clock_reading now) {
    clock_reading last = watch->last;
    watch->last = now;
    int64_t jump_ms = (int64_t)((now.wall_ms - last.wall_ms) - (now.steady_ms - last.steady_ms));
    return last.wall_ms != 0 && (jump_ms >= CLOCK_JUMP_MS || jump_ms <= -CLOCK_JUMP_MS) ? jump_ms
                                                                                        : 0;
}
