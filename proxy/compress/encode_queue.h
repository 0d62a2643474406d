/* Shares a worker between compression and everything else. Encoders get a few milliseconds of each
 * turn of the loop. Those that find that time spent wait in line for a later turn. Belongs to one
 * worker. */
#pragma once

#include "base/event/loop.h"

/* Lies inside whoever has bytes to encode. */
typedef struct encode_work {
    void (*run)(struct encode_work *self); /* encodes one batch */
    loop_task *waiter;                     /* deferred after a run that had to wait */
    list link;
} encode_work;

typedef struct encode_queue {
    loop_task serve;
    list waiting;
    size_t length;
    uint64_t turn_us, spent_us; /* when a turn began, and how much of it encoders have had */
} encode_queue;

void encode_queue_init(encode_queue *queue, event_loop *loop);

/* Nobody may be waiting. */
void encode_queue_close(encode_queue *queue);

/* Runs the work now and returns true, or else puts it in line, unless it is there already. */
bool encode_queue_submit(encode_queue *queue, encode_work *work);

/* Does nothing to work that is not in line. */
void encode_queue_withdraw(encode_queue *queue, encode_work *work);
