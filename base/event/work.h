/* Runs a piece of blocking or slow work on libuv's thread pool, and reports its end on the loop.
 *
 * The whole process shares the pool's few threads, and waits for them when it exits, so work that
 * can hang for long needs a thread of its own. The first work starts the pool, whose threads keep
 * the restrictions of that moment: start none before privileges are dropped. All calls belong to
 * the loop's thread. */
#pragma once

#include "base/event/loop.h"

typedef struct loop_work loop_work;
typedef void work_function(loop_work *self);

struct loop_work {
    work_function *run, *done;
    loop_task completion;
    struct work_request *request; /* NULL unless libuv has the work */
    bool cancelled;               /* for `done` to read */
};

/* `run` is called on a thread of the pool, which takes no signals, and then `done` on the loop. */
void work_init(loop_work *work, event_loop *loop, work_function *run, work_function *done);

/* From now until `done` is called, the work and all that `run` uses must stay in place, and the
 * work must not be started again. `done` may free or restart it. */
void work_start(loop_work *work);

/* Sets `cancelled`, and skips `run` unless it has begun. Never blocks; `done` is still called. */
void work_cancel(loop_work *work);

/* The same, but blocks until a `run` that has begun returns, and `done` is not called. The work can
 * then be freed. Unfinished work must be ended this way before its loop is destroyed. */
void work_cancel_and_wait(loop_work *work);
