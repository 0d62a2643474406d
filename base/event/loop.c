/* libuv runs the loop. In each turn it calls loop_before_wait, waits, calls the handles that have
 * events, which only queue tasks, and then calls loop_after_wait, which runs tasks and timers.
 * Watches are in an edge-triggered epoll set, which libuv polls as one descriptor. */
#include "base/event/loop.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/system/spawn.h"

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

enum {
    /* Few enough that their memory stays in the CPU's cache from one round of tasks to the next. */
    EVENTS_PER_POLL = 32,
    /* A task that keeps yielding runs again after every poll, so beside one a poll takes more. */
    EVENTS_PER_POLL_BESIDE_YIELDING = 256,
    POLLS_PER_TURN = 8,
    /* Tasks that wake each other get this many rounds before the kernel is asked for events. */
    ROUNDS_PER_POLL = 8,
};

/* A timer that was moved later keeps its place and its old time here until that time comes. */
typedef struct timer_slot {
    uint64_t check_ms;
    loop_timer *timer;
} timer_slot;

struct event_loop {
    uv_loop_t uv;
    uv_prepare_t before_wait;
    uv_check_t after_wait;
    uv_async_t wake_up;
    uv_timer_t wait_limit;
    uv_poll_t watches;
    int epoll_fd;
    uint64_t now_us;
    int event_count; /* that the last poll of the watches gave in this turn */
    uint64_t turn_interval_us, coalesces_until_us;

    /* One word, so that any thread can read it. The lowest bit is set while the loop is busy. The
     * other bits hold the busy time so far while it waits, and the clock minus that time while it
     * is busy. */
    _Atomic uint64_t busy_state;

    list deferred;
    bool has_yielding_tasks; /* some were still deferred after the last round */
    timer_slot *heap;        /* from index 1 */
    size_t timer_count, heap_capacity;

    pthread_mutex_t posted_lock;
    list posted;
    atomic_uint waking_threads; /* in task_post, past the lock, and still using `wake_up` */
};

uv_loop_t *loop_uv(event_loop *loop) {
    return &loop->uv;
}

uint64_t loop_now_us(const event_loop *loop) {
    return loop->now_us;
}

uint64_t loop_now_ms(const event_loop *loop) {
    return loop->now_us / 1000;
}

uint64_t loop_busy_us(const event_loop *loop) {
    uint64_t state = atomic_load_explicit(&loop->busy_state, memory_order_relaxed);
    return state & 1 ? clock_monotonic_us() - state / 2 : state / 2;
}

/* Passes from waiting to busy, or back, and reads the clock. */
static void loop_flip_busy(event_loop *loop) {
    uint64_t state = atomic_load_explicit(&loop->busy_state, memory_order_relaxed);
    loop->now_us = clock_monotonic_us();
    atomic_store_explicit(&loop->busy_state, (loop->now_us - state / 2) * 2 + (~state & 1),
                          memory_order_relaxed);
}

void task_init(loop_task *task, event_loop *loop, task_function *run) {
    *task = (loop_task){.loop = loop, .run = run};
}

void task_defer(loop_task *task) {
    if (!list_is_linked(&task->link))
        list_push_back(&task->loop->deferred, &task->link);
}

void task_post(loop_task *task) {
    event_loop *loop = task->loop;
    pthread_mutex_lock(&loop->posted_lock);
    bool is_first = list_is_empty(&loop->posted);
    if (!task->posted) {
        list_push_back(&loop->posted, &task->posted_link);
        task->posted = true;
    }
    if (is_first)
        loop->waking_threads++;
    pthread_mutex_unlock(&loop->posted_lock);
    /* Not under the lock: the woken thread often takes this core at once, and would block on it. */
    if (is_first) {
        uv_async_send(&loop->wake_up);
        loop->waking_threads--;
    }
}

void task_cancel(loop_task *task) {
    list_remove(&task->link);
    if (task->posted) {
        pthread_mutex_lock(&task->loop->posted_lock);
        list_remove(&task->posted_link);
        task->posted = false;
        pthread_mutex_unlock(&task->loop->posted_lock);
    }
}

static void loop_take_posted(event_loop *loop) {
    pthread_mutex_lock(&loop->posted_lock);
    for (list *link; (link = list_pop_front(&loop->posted));) {
        loop_task *task = CONTAINER_OF(link, loop_task, posted_link);
        task->posted = false;
        task_defer(task);
    }
    pthread_mutex_unlock(&loop->posted_lock);
}

static void loop_woken(uv_async_t *wake_up) {
    loop_take_posted(CONTAINER_OF(wake_up, event_loop, wake_up));
}

static void loop_run_tasks(event_loop *loop) {
    for (int round = 0; round < ROUNDS_PER_POLL && !list_is_empty(&loop->deferred); round++) {
        list due;
        list_init(&due);
        list_move_all(&due, &loop->deferred);
        for (list *link; (link = list_pop_front(&due));) {
            loop_task *task = CONTAINER_OF(link, loop_task, link);
            task->run(task);
        }
    }
    loop->has_yielding_tasks = !list_is_empty(&loop->deferred);
}

static void heap_put(event_loop *loop, size_t place, timer_slot slot) {
    loop->heap[place] = slot;
    slot.timer->place = place;
}

/* Puts `slot` where it belongs, starting from the hole at `place`. */
static void heap_settle(event_loop *loop, size_t place, timer_slot slot) {
    const timer_slot *heap = loop->heap;
    for (; place > 1 && heap[place / 2].check_ms > slot.check_ms; place /= 2)
        heap_put(loop, place, heap[place / 2]);
    for (size_t child; (child = place * 2) <= loop->timer_count; place = child) {
        if (child < loop->timer_count && heap[child + 1].check_ms < heap[child].check_ms)
            child++;
        if (heap[child].check_ms >= slot.check_ms)
            break;
        heap_put(loop, place, heap[child]);
    }
    heap_put(loop, place, slot);
}

void timer_init(loop_timer *timer, event_loop *loop, timer_function *expired) {
    *timer = (loop_timer){.loop = loop, .expired = expired};
}

void timer_set(loop_timer *timer, uint64_t delay_ms) {
    event_loop *loop = timer->loop;
    /* Never in this turn, so that a timer which sets itself cannot hold the loop. */
    timer->due_ms = loop_now_ms(loop) + MAX(delay_ms, 1);
    if (!timer_is_set(timer)) {
        timer->place = ++loop->timer_count;
        if (timer->place >= loop->heap_capacity) {
            loop->heap_capacity = MAX(64, loop->heap_capacity * 2);
            loop->heap = memory_resize(loop->heap, loop->heap_capacity, sizeof(timer_slot));
        }
    } else if (loop->heap[timer->place].check_ms <= timer->due_ms) {
        return;
    }
    heap_settle(loop, timer->place, (timer_slot){timer->due_ms, timer});
}

void timer_stop(loop_timer *timer) {
    if (!timer_is_set(timer))
        return;
    event_loop *loop = timer->loop;
    timer_slot last = loop->heap[loop->timer_count--];
    if (last.timer != timer)
        heap_settle(loop, timer->place, last);
    timer->place = 0;
}

static void loop_run_timers(event_loop *loop, uint64_t now_ms) {
    while (loop->timer_count > 0 && loop->heap[1].check_ms <= now_ms) {
        loop_timer *timer = loop->heap[1].timer;
        if (timer->due_ms > now_ms) {
            heap_settle(loop, 1, (timer_slot){timer->due_ms, timer});
        } else {
            timer_stop(timer);
            timer->expired(timer);
        }
    }
}

static bool watch_register(watch *watched, int fd, loop_task *owner, uint32_t interest) {
    struct epoll_event wanted = {.events = interest | EPOLLET, .data.ptr = watched};
    if (epoll_ctl(owner->loop->epoll_fd, EPOLL_CTL_ADD, fd, &wanted) != 0) {
        int error = errno;
        close(fd);
        errno = error;
        *watched = (watch){.fd = -1};
        return false;
    }
    *watched = (watch){.owner = owner, .fd = fd};
    return true;
}

bool watch_open(watch *watched, int fd, loop_task *owner) {
    return watch_register(watched, fd, owner, EPOLLIN | EPOLLOUT | EPOLLRDHUP);
}

bool watch_open_input(watch *watched, int fd, loop_task *owner) {
    return watch_register(watched, fd, owner, EPOLLIN);
}

void watch_close_shared(watch *watched) {
    if (watched->owner) {
        epoll_ctl(watched->owner->loop->epoll_fd, EPOLL_CTL_DEL, watched->fd, NULL);
        close(watched->fd);
    }
    *watched = (watch){.fd = -1};
}

void watch_close(watch *watched) {
    if (watched->owner && !close_unless_spawning(watched->fd))
        watch_close_shared(watched);
    *watched = (watch){.fd = -1};
}

static void watch_mark(watch *watched, uint32_t seen) {
    bool broken = seen & (EPOLLERR | EPOLLHUP);
    watched->broken |= broken;
    watched->peer_closed |= broken || (seen & EPOLLRDHUP);
    watched->readable |= broken || (seen & (EPOLLIN | EPOLLRDHUP));
    watched->writable |= broken || (seen & EPOLLOUT);
    task_defer(watched->owner);
}

/* Only flags change here, so no event can refer to a watch that an earlier event has freed. */
static void loop_poll_watches(event_loop *loop) {
    struct epoll_event seen[EVENTS_PER_POLL_BESIDE_YIELDING];
    int most = loop->has_yielding_tasks ? EVENTS_PER_POLL_BESIDE_YIELDING : EVENTS_PER_POLL;
    loop->event_count = epoll_wait(loop->epoll_fd, seen, most, 0);
    for (int i = 0; i < loop->event_count; i++)
        watch_mark(seen[i].data.ptr, seen[i].events);
}

static void loop_watches_ready(uv_poll_t *watches, int status, int events) {
    (void)events;
    ASSERT(status == 0);
    loop_poll_watches(CONTAINER_OF(watches, event_loop, watches));
}

void loop_coalesce(event_loop *loop, uint64_t interval_us, uint64_t until_us) {
    ASSERT(interval_us < 1000);
    loop->turn_interval_us = interval_us;
    loop->coalesces_until_us = interval_us > 0 ? until_us : 0;
}

static bool loop_coalesces(const event_loop *loop) {
    return loop->now_us < loop->coalesces_until_us;
}

/* libuv's timers count in milliseconds, which is too coarse for this. */
static void loop_let_events_gather(const event_loop *loop, uint64_t last_poll_us) {
    uint64_t due_us = last_poll_us + loop->turn_interval_us;
    if (loop->now_us < due_us)
        nanosleep(&(struct timespec){.tv_nsec = (long)(due_us - loop->now_us) * 1000}, NULL);
}

/* The libuv timer only ends the wait. The timers that are due run in loop_after_wait. */
static void loop_wait_expired(uv_timer_t *wait_limit) {
    (void)wait_limit;
}

/* An earlier limit is left in place, since waking once for nothing costs less than moving it. */
static void loop_limit_wait(event_loop *loop, uint64_t until_ms) {
    uint64_t now_ms = loop_now_ms(loop), wait_ms = MAX(until_ms, now_ms) - now_ms;
    uv_timer_t *limit = &loop->wait_limit;
    if (!uv_is_active((uv_handle_t *)limit) || uv_timer_get_due_in(limit) > wait_ms)
        uv_timer_start(limit, loop_wait_expired, wait_ms, 0);
}

static void loop_before_wait(uv_prepare_t *before_wait) {
    event_loop *loop = CONTAINER_OF(before_wait, event_loop, before_wait);
    uint64_t last_poll_us = loop->now_us;
    loop_flip_busy(loop);
    if (!list_is_empty(&loop->deferred)) {
        loop_limit_wait(loop, 0);
    } else {
        if (loop->timer_count > 0)
            loop_limit_wait(loop, loop->heap[1].check_ms);
        if (loop_coalesces(loop) && loop->event_count < EVENTS_PER_POLL)
            loop_let_events_gather(loop, last_poll_us);
    }
    loop->event_count = 0;
}

/* Under load more events have usually come by the time the last ones are served. Polling for them
 * at once takes one system call, where another turn takes two. Beside a yielding task, that would
 * keep timers and libuv's handles waiting too long. */
static bool loop_expects_more_events(const event_loop *loop) {
    return loop->event_count >= EVENTS_PER_POLL ||
           (loop->event_count >= 2 && !loop_coalesces(loop) && !loop->has_yielding_tasks);
}

static void loop_after_wait(uv_check_t *after_wait) {
    event_loop *loop = CONTAINER_OF(after_wait, event_loop, after_wait);
    loop_flip_busy(loop);
    /* After a stall, what arrived in time must not count as a timeout. So tasks go first, and a
     * timer that falls due during the turn waits for the next, when libuv has looked again. */
    uint64_t began_ms = loop_now_ms(loop);
    loop_run_tasks(loop);
    for (int polls = 1; polls < POLLS_PER_TURN && loop_expects_more_events(loop); polls++) {
        loop_poll_watches(loop);
        loop_take_posted(loop);
        loop->now_us = clock_monotonic_us();
        loop_run_tasks(loop);
    }
    loop_run_timers(loop, began_ms);
}

event_loop *loop_try_create(void) {
    int epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    if (epoll_fd < 0)
        return NULL;
    event_loop *loop = NEW(event_loop);
    int error = uv_loop_init(&loop->uv);
    if (error) {
        close(epoll_fd);
        free(loop);
        errno = -error;
        return NULL;
    }
    list_init(&loop->deferred);
    list_init(&loop->posted);
    pthread_mutex_init(&loop->posted_lock, NULL);
    loop->now_us = clock_monotonic_us();
    loop->epoll_fd = epoll_fd;
    if (uv_async_init(&loop->uv, &loop->wake_up, loop_woken) != 0 ||
        uv_poll_init(&loop->uv, &loop->watches, epoll_fd) != 0)
        memory_fail(); /* neither opens a descriptor */
    uv_poll_start(&loop->watches, UV_READABLE, loop_watches_ready);
    uv_timer_init(&loop->uv, &loop->wait_limit);
    uv_prepare_init(&loop->uv, &loop->before_wait);
    uv_prepare_start(&loop->before_wait, loop_before_wait);
    uv_check_init(&loop->uv, &loop->after_wait);
    uv_check_start(&loop->after_wait, loop_after_wait);
    return loop;
}

event_loop *loop_create(void) {
    event_loop *loop = loop_try_create();
    if (!loop) {
        perror("tlsfarm: cannot make an event loop (is the limit on open files too low?)");
        _Exit(1);
    }
    return loop;
}

static void assert_closing(uv_handle_t *handle, void *unused) {
    (void)unused;
    ASSERT(uv_is_closing(handle));
}

void loop_destroy(event_loop *loop) {
    while (loop->waking_threads > 0)
        sched_yield();
    uv_close((uv_handle_t *)&loop->before_wait, NULL);
    uv_close((uv_handle_t *)&loop->after_wait, NULL);
    uv_close((uv_handle_t *)&loop->wake_up, NULL);
    uv_close((uv_handle_t *)&loop->wait_limit, NULL);
    uv_close((uv_handle_t *)&loop->watches, NULL);
    uv_walk(&loop->uv, assert_closing, NULL);
    while (uv_loop_close(&loop->uv) != 0)
        uv_run(&loop->uv, UV_RUN_DEFAULT);
    close(loop->epoll_fd);
    pthread_mutex_destroy(&loop->posted_lock);
    free(loop->heap);
    free(loop);
}

void loop_run(event_loop *loop) {
    loop_flip_busy(loop);
    uv_run(&loop->uv, UV_RUN_DEFAULT);
    loop_flip_busy(loop);
}

void loop_stop(event_loop *loop) {
    uv_stop(&loop->uv);
}
