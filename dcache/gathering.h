/* Decides whether a new session waits for others before it goes to the farm. Every batch of writes
 * wakes each member, which costs more than the records in it, so a busy worker sends fewer and
 * larger ones. A worker that is not busy sends at once. No I/O; one for each client. */
#pragma once

#include "base/core/compiler.h"

/* Busy is this many sessions in one period, which is 500 a second. It lasts through the next. */
enum { GATHERING_PERIOD_MS = 64, GATHERING_BUSY_SESSIONS = 32 };

enum { GATHERING_LONGEST_MS = 4, GATHERING_MOST_SESSIONS = 32 };

/* Starts all zero. */
typedef struct gathering {
    uint64_t period_ends_ms, busy_until_ms;
    unsigned count; /* in this period */
} gathering;

/* Counts a new session. Returns whether the worker is busy. */
bool gathering_count(gathering *self, uint64_t now_ms);

/* A session has waited for the whole limit, and no other came. The sessions may all be one
 * client's, which waits for each reply, so the worker has to prove busy anew. */
void gathering_note_wasted(gathering *self);

/* How long the first of a batch may wait. A short `farm.ack_wait` shortens it, even to 0. */
uint64_t gathering_limit_ms(uint64_t ack_wait_ms);
