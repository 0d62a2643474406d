#include "base/loop.h"
#include "base/random.h"
#include "base/thread.h"
#include "tests/unit/unit.h"

typedef struct counted_timer {
    timer alarm;
    int *left, fired;
} counted_timer;

static void count_expiry(timer *alarm) {
    counted_timer *self = CONTAINER_OF(alarm, counted_timer, alarm);
    CU_ASSERT(alarm->due_ms <= loop_now_ms(alarm->events));
    self->fired++;
    if (--*self->left == 0)
        loop_stop(alarm->events);
}

TEST(test_timers_fire_once_and_never_early_however_they_are_moved) {
    loop *events = loop_create();
    random_sequence seed = {3};
    counted_timer timers[200];
    int left = 0;
    for (size_t i = 0; i < COUNT_OF(timers); i++) {
        timers[i] = (counted_timer){.left = &left};
        timer_init(&timers[i].alarm, events, count_expiry);
        timer_set(&timers[i].alarm, 3600000);
    }
    for (int i = 0; i < 2000; i++)
        timer_set(&timers[random_below(&seed, COUNT_OF(timers))].alarm, random_below(&seed, 20));
    for (size_t i = 0; i < COUNT_OF(timers); i++) {
        if (i % 3 == 0)
            timer_stop(&timers[i].alarm);
        else
            timer_set(&timers[i].alarm, random_below(&seed, 20));
        left += i % 3 != 0;
    }
    loop_run(events);
    for (size_t i = 0; i < COUNT_OF(timers); i++)
        CU_ASSERT_EQUAL(timers[i].fired, i % 3 != 0);
    loop_destroy(events);
}

typedef struct counted_task {
    task work;
    int runs;
} counted_task;

static void run_again(task *work) {
    CONTAINER_OF(work, counted_task, work)->runs++;
    task_defer(work);
}

static void run_and_stop(task *work) {
    CONTAINER_OF(work, counted_task, work)->runs++;
    loop_stop(work->events);
}

static void *post(void *work) {
    task_post(work);
    return NULL;
}

TEST(test_busy_task_does_not_starve_a_posted_one_and_a_cancelled_one_never_runs) {
    loop *events = loop_create();
    counted_task busy = {0}, posted = {0}, cancelled = {0};
    task_init(&busy.work, events, run_again);
    task_init(&posted.work, events, run_and_stop);
    task_init(&cancelled.work, events, run_and_stop);
    task_defer(&busy.work);
    task_defer(&cancelled.work);
    task_post(&cancelled.work);
    task_cancel(&cancelled.work);
    pthread_t other = thread_start("poster", post, &posted.work);
    loop_run(events);
    pthread_join(other, NULL);
    CU_ASSERT(busy.runs > 0 && posted.runs == 1 && cancelled.runs == 0);
    task_cancel(&busy.work);
    loop_destroy(events);
}

static void stop_from_uv(uv_timer_t *alarm) {
    loop_stop(alarm->data);
    uv_close((uv_handle_t *)alarm, NULL);
}

TEST(test_libuv_timer_wakes_the_loop) {
    loop *events = loop_create();
    uv_timer_t alarm = {.data = events};
    uv_timer_init(loop_uv(events), &alarm);
    uv_timer_start(&alarm, stop_from_uv, 5, 0);
    loop_run(events);
    CU_ASSERT(uv_is_closing((uv_handle_t *)&alarm));
    loop_destroy(events);
}
