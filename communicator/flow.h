/* Decides how many numbered datagrams may be under way. No I/O and no fixed rate.
 *
 * A sender hears its own multicasts through the same receive queue as everyone else's. So the more
 * the others send, the later ours come back, and bounding what we have not yet heard shares the
 * queue among all senders. A second window bounds what is not yet acknowledged. Loss halves it, and
 * each window's worth sent without loss widens it by one. */
#pragma once

#include "base/core/compiler.h"

enum { FLOW_WINDOW_MIN = 8, FLOW_WINDOW_MAX = 256 };

typedef struct flow {
    uint64_t sent, heard; /* numbers */
    uint64_t window, growth;
    uint64_t narrowed_at;   /* losses up to this number have already halved the window */
    uint64_t waiting_ms;    /* since when we have expected to hear something */
    uint64_t echo_until_ms; /* our multicasts are taken to come back until then */
} flow;

void flow_init(flow *control);

/* How many may be sent now. If none, `retry_ms` is lowered to when that could change with no news.
 */
uint64_t flow_allowance(flow *control, uint64_t unacknowledged, uint64_t now_ms,
                        uint64_t *retry_ms);

void flow_note_sent(flow *control, uint64_t now_ms);

/* One of our multicasts came back: a numbered one, or with `number` 0 any other. */
void flow_note_heard(flow *control, uint64_t number, uint64_t now_ms);
void flow_note_loss(flow *control, uint64_t number);
