/* Decides when a worker lets events gather between its turns, as a network card does interrupts.
 *
 * A worker that is quicker than its origins takes a whole turn, and sends a packet, for each reply
 * or two. Waiting a moment saves it a good part of that. It does so only while the wait is small
 * beside the time that its requests take anyway, and while several of them end in that time. */
#pragma once

#include "base/event/loop.h"

/* The requests that have ended in the present window. All zero at first. */
typedef struct coalescing {
    uint64_t window_began_us;
    uint64_t count, duration_sum_us;
} coalescing;

enum {
    COALESCING_WINDOW_US = 10000,
    COALESCING_LONGEST_US = 350,
    /* The interval is at most this part of a request's mean duration. */
    COALESCING_DIVISOR = 8,
};

/* The interval between turns that the window's requests call for, or 0. Begins the next window. */
uint64_t coalescing_end_window(coalescing *self, uint64_t now_us);

static inline void coalescing_note_request(coalescing *self, event_loop *loop,
                                           uint64_t duration_us) {
    self->count++;
    /* One long download must not outweigh many quick replies. */
    self->duration_sum_us += MIN(duration_us, COALESCING_LONGEST_US * COALESCING_DIVISOR);
    uint64_t now_us = loop_now_us(loop);
    if (now_us - self->window_began_us >= COALESCING_WINDOW_US)
        loop_coalesce(loop, coalescing_end_window(self, now_us), now_us + 2 * COALESCING_WINDOW_US);
}
