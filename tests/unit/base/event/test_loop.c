#include "base/core/random.h"
#include "base/event/loop.h"
#include "base/system/thread.h"
#include "tests/unit/unit.h"

#include <sys/eventfd.h>
#include <unistd.h>

typedef struct counted_timer {
    loop_timer timer;
    int *left, fired;
} counted_timer;

static void count_expiry(loop_timer *timer) {
    counted_timer *self = CONTAINER_OF(timer, counted_timer, timer);
    CU_ASSERT(timer->due_ms <= loop_now_ms(timer->loop));
    self->fired++;
    if (--*self->left == 0)
        loop_stop(timer->loop);
}

TEST(test_timers_fire_once_and_never_early_however_they_are_moved) {
    event_loop *loop = loop_create();
    random_sequence seed = {3};
    counted_timer timers[200];
    int left = 0;
    for (size_t i = 0; i < COUNT_OF(timers); i++) {
        timers[i] = (counted_timer){.left = &left};
        timer_init(&timers[i].timer, loop, count_expiry);
        timer_set(&timers[i].timer, 3600000);
    }
    for (int i = 0; i < 2000; i++)
        timer_set(&timers[random_below(&seed, COUNT_OF(timers))].timer, random_below(&seed, 20));
    for (size_t i = 0; i < COUNT_OF(timers); i++) {
        if (i % 3 == 0)
            timer_stop(&timers[i].timer);
        else
            timer_set(&timers[i].timer, random_below(&seed, 20));
        left += i % 3 != 0;
    }
    loop_run(loop);
    for (size_t i = 0; i < COUNT_OF(timers); i++)
        CU_ASSERT_EQUAL(timers[i].fired, i % 3 != 0);
    loop_destroy(loop);
}

typedef struct counted_task {
    loop_task task;
    int runs;
} counted_task;

static void run_again(loop_task *task) {
    CONTAINER_OF(task, counted_task, task)->runs++;
    task_defer(task);
}

static void run_and_stop(loop_task *task) {
    CONTAINER_OF(task, counted_task, task)->runs++;
    loop_stop(task->loop);
}

static void *post(void *work) {
    task_post(work);
    return NULL;
}

TEST(test_busy_task_does_not_starve_a_posted_one_and_a_cancelled_one_never_runs) {
    event_loop *loop = loop_create();
    counted_task busy = {0}, posted = {0}, cancelled = {0};
    task_init(&busy.task, loop, run_again);
    task_init(&posted.task, loop, run_and_stop);
    task_init(&cancelled.task, loop, run_and_stop);
    task_defer(&busy.task);
    task_defer(&cancelled.task);
    task_post(&cancelled.task);
    task_cancel(&cancelled.task);
    pthread_t other = thread_start("poster", post, &posted.task);
    loop_run(loop);
    pthread_join(other, NULL);
    CU_ASSERT(busy.runs > 0 && posted.runs == 1 && cancelled.runs == 0);
    task_cancel(&busy.task);
    loop_destroy(loop);
}

static void stop_from_uv(uv_timer_t *alarm) {
    loop_stop(alarm->data);
    uv_close((uv_handle_t *)alarm, NULL);
}

TEST(test_libuv_timer_wakes_the_loop) {
    event_loop *loop = loop_create();
    uv_timer_t alarm = {.data = loop};
    uv_timer_init(loop_uv(loop), &alarm);
    uv_timer_start(&alarm, stop_from_uv, 5, 0);
    loop_run(loop);
    CU_ASSERT(uv_is_closing((uv_handle_t *)&alarm));
    loop_destroy(loop);
}

/* Reads a byte from its pipe and writes the next, so that each of its events takes a turn. */
typedef struct echo {
    loop_task task;
    watch input;
    int output_fd, bytes_left;
} echo;

static void echo_run(loop_task *task) {
    echo *self = CONTAINER_OF(task, echo, task);
    char byte;
    CU_ASSERT_EQUAL(read(self->input.fd, &byte, 1), 1);
    if (--self->bytes_left > 0)
        CU_ASSERT(write(self->output_fd, &byte, 1) == 1)
    else
        loop_stop(task->loop);
}

TEST(test_coalescing_loop_keeps_its_turns_apart) {
    enum { TURNS = 20, INTERVAL_US = 900 };
    event_loop *loop = loop_create();
    int ends[2];
    CU_ASSERT_FATAL(pipe(ends) == 0);
    echo bytes = {.output_fd = ends[1], .bytes_left = TURNS};
    task_init(&bytes.task, loop, echo_run);
    CU_ASSERT_FATAL(watch_open_input(&bytes.input, ends[0], &bytes.task));
    CU_ASSERT_EQUAL(write(ends[1], "x", 1), 1);
    uint64_t began_us = loop_now_us(loop);
    loop_coalesce(loop, INTERVAL_US, UINT64_MAX);
    loop_run(loop);
    CU_ASSERT(loop_now_us(loop) - began_us >= TURNS * INTERVAL_US);
    watch_close(&bytes.input);
    close(ends[1]);
    loop_destroy(loop);
}

/* A descriptor that has one event for its owner. */
static void open_ready(watch *watched, loop_task *owner) {
    CU_ASSERT_FATAL(watch_open_input(watched, eventfd(1, EFD_CLOEXEC), owner));
}

/* Asks two questions with a deadline, gets the answers at once, and is then slow. */
typedef struct asker {
    loop_task task;
    loop_timer deadline;
    uv_timer_t handle;
    counted_task posted_answer, handle_answer;
} asker;

static void count_run(loop_task *task) {
    CONTAINER_OF(task, counted_task, task)->runs++;
}

static void answer_from_uv(uv_timer_t *handle) {
    task_defer(&CONTAINER_OF(handle, asker, handle)->handle_answer.task);
}

static void ask_and_stall(loop_task *task) {
    asker *self = CONTAINER_OF(task, asker, task);
    timer_set(&self->deadline, 1);
    task_post(&self->posted_answer.task);
    uv_timer_start(&self->handle, answer_from_uv, 0, 0);
    usleep(3000);
}

static void expect_answers(loop_timer *deadline) {
    const asker *self = CONTAINER_OF(deadline, asker, deadline);
    CU_ASSERT_EQUAL(self->posted_answer.runs, 1);
    CU_ASSERT_EQUAL(self->handle_answer.runs, 1);
    loop_stop(deadline->loop);
}

TEST(test_answers_that_came_during_a_long_turn_go_before_their_deadline) {
    event_loop *loop = loop_create();
    asker slow = {0};
    task_init(&slow.task, loop, ask_and_stall);
    task_init(&slow.posted_answer.task, loop, count_run);
    task_init(&slow.handle_answer.task, loop, count_run);
    timer_init(&slow.deadline, loop, expect_answers);
    uv_timer_init(loop_uv(loop), &slow.handle);
    watch ready[2]; /* enough for the loop to poll again */
    for (size_t i = 0; i < COUNT_OF(ready); i++)
        open_ready(&ready[i], &slow.task);
    loop_run(loop);
    for (size_t i = 0; i < COUNT_OF(ready); i++)
        watch_close(&ready[i]);
    uv_close((uv_handle_t *)&slow.handle, NULL);
    loop_destroy(loop);
}

typedef struct visitor {
    loop_task task;
    watch input;
    size_t *left;
    counted_task *yielding;
} visitor;

static void visit(loop_task *task) {
    visitor *self = CONTAINER_OF(task, visitor, task);
    watch_close(&self->input);
    if (--*self->left == 0) {
        task_cancel(&self->yielding->task);
        loop_stop(task->loop);
    }
}

TEST(test_many_ready_connections_wait_little_for_a_yielding_task) {
    event_loop *loop = loop_create();
    counted_task yielding = {0};
    task_init(&yielding.task, loop, run_again);
    task_defer(&yielding.task);
    visitor visitors[250];
    size_t left = COUNT_OF(visitors);
    for (size_t i = 0; i < COUNT_OF(visitors); i++) {
        visitors[i] = (visitor){.left = &left, .yielding = &yielding};
        task_init(&visitors[i].task, loop, visit);
        open_ready(&visitors[i].input, &visitors[i].task);
    }
    loop_run(loop);
    CU_ASSERT(yielding.runs <= 16);
    loop_destroy(loop);
}
