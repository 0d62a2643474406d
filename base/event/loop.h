/* A thread's event loop: tasks, timers and edge-triggered descriptors, run by libuv.
 *
 * Nothing here calls back from inside a call: an event marks its watch and queues the owner's task,
 * which then does all that it can. Tasks, timers and watches lie inside their owners, and can be
 * freed as soon as they are cancelled, stopped or closed. Everything belongs to the loop's thread,
 * except task_post and loop_busy_us. */
#pragma once

#include "base/core/list.h"

#include <stdatomic.h>
#include <uv.h>

typedef struct event_loop event_loop;

event_loop *loop_create(void);

/* For a node that is serving: NULL, with errno set, if descriptors have run out. */
MUST_USE event_loop *loop_try_create(void);

/* Runs until loop_stop. May be called again afterwards. */
void loop_run(event_loop *loop);
void loop_stop(event_loop *loop);

/* Lets libuv handles that are closing finish, then frees the loop. All must have been closed. */
void loop_destroy(event_loop *loop);

/* A handle's callback should only defer a task: it runs before loop_now_ms is brought up to date,
 * and its time is not counted as busy. */
uv_loop_t *loop_uv(event_loop *loop);

/* Monotonic time when the loop last took events from the kernel. */
uint64_t loop_now_ms(const event_loop *loop);
uint64_t loop_now_us(const event_loop *loop);

/* Time spent outside the wait for events, so far. */
uint64_t loop_busy_us(const event_loop *loop);

/* Until `until_us`, a loop that runs out of work lets events gather: it takes the next ones no
 * sooner than `interval_us` after the last. The interval is under a millisecond; 0 ends this. */
void loop_coalesce(event_loop *loop, uint64_t interval_us, uint64_t until_us);

typedef struct loop_task loop_task;
typedef void task_function(loop_task *self);

struct loop_task {
    event_loop *loop;
    task_function *run;
    list link, posted_link;
    atomic_bool posted;
};

void task_init(loop_task *task, event_loop *loop, task_function *run);

/* Runs the task soon, once however often this is called before then. A task that defers itself
 * yields: other events are served first. */
void task_defer(loop_task *task);

/* The same from any thread. The caller makes sure that the task outlives this call, usually by a
 * lock under which its owner withdraws it. */
void task_post(loop_task *task);

/* Withdraws a deferred or posted task. */
void task_cancel(loop_task *task);

typedef struct loop_timer loop_timer;
typedef void timer_function(loop_timer *self);

struct loop_timer {
    event_loop *loop;
    timer_function *expired;
    uint64_t due_ms;
    size_t place; /* in the loop's heap, from 1; 0 while stopped */
};

void timer_init(loop_timer *timer, event_loop *loop, timer_function *expired);

/* Fires once. Setting a running timer again moves it, which costs next to nothing if it is later.
 */
void timer_set(loop_timer *timer, uint64_t delay_ms);
void timer_stop(loop_timer *timer);

static inline bool timer_is_set(const loop_timer *timer) {
    return timer->place != 0;
}

/* A non-blocking descriptor. The loop sets the flags and defers `owner`; the owner clears
 * `readable` or `writable` when the kernel says EAGAIN, and is not told again before that. */
typedef struct watch {
    loop_task *owner;
    int fd;
    bool readable, writable;
    bool peer_closed; /* the peer sends no more; its last bytes may still wait to be read */
    bool broken;      /* reset, failed, or closed both ways */
} watch;

/* Takes over `fd`, with both flags clear. Fails, with errno set and `fd` closed, only when the
 * kernel has no room for another. */
MUST_USE bool watch_open(watch *watched, int fd, loop_task *owner);

/* The same, but never sets `writable`, which a datagram socket would report after every send. */
MUST_USE bool watch_open_input(watch *watched, int fd, loop_task *owner);

/* Closes the descriptor and sets `fd` to -1. Does nothing the second time, or if all zero. */
void watch_close(watch *watched);

/* The same for a descriptor that has a duplicate, here or in a child process. Closing alone would
 * leave that one reporting to this watch. */
void watch_close_shared(watch *watched);
