#include "dcache/gathering.h"

bool gathering_count(gathering *self, uint64_t now_ms) {
    if (now_ms >= self->period_ends_ms) {
        self->period_ends_ms = now_ms + GATHERING_PERIOD_MS;
        self->count = 0;
    }
    if (++self->count == GATHERING_BUSY_SESSIONS)
        self->busy_until_ms = self->period_ends_ms + GATHERING_PERIOD_MS;
    return now_ms < self->busy_until_ms;
}

void gathering_note_wasted(gathering *self) {
    *self = (gathering){0};
}

uint64_t gathering_limit_ms(uint64_t ack_wait_ms) {
    return MIN(ack_wait_ms / 4, GATHERING_LONGEST_MS);
}
