/* The thread sleeps in an epoll set of our own, of which libuv's is one member. A connection then
 * costs one epoll_ctl in its life, where a libuv handle costs one for each change of interest. */
#include "base/event/loop.h"

#include "base/core/clock.h"
#include "base/core/memory.h"

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum {
    EVENTS_PER_TURN = 256,
    /* Tasks that wake each other get this many rounds before the kernel is asked for news. */
    ROUNDS_PER_TURN = 8,
    LONGEST_SLEEP_MS = 60000,
};

/* A timer that was moved later keeps its place and its old time here until that time comes. */
typedef struct timer_slot {
    uint64_t check_ms;
    loop_timer *timer;
} timer_slot;

struct event_loop {
    uv_loop_t uv;
    int epoll_fd, wake_fd;
    bool stopping;
    uint64_t now_us;

    /* Even: twice the busy time, while asleep. Odd: twice the moment at which the busy time would
     * have begun had it been one stretch, plus one. One word, so that any thread can read it. */
    _Atomic uint64_t busy_state;

    list deferred;
    timer_slot *heap; /* from index 1 */
    size_t timer_count, heap_capacity;

    pthread_mutex_t posted_lock;
    list posted;
};

static void loop_add_own_descriptor(event_loop *loop, int fd, uint32_t flags, void *mark) {
    struct epoll_event wanted = {.events = EPOLLIN | flags, .data.ptr = mark};
    if (fd < 0 || epoll_ctl(loop->epoll_fd, EPOLL_CTL_ADD, fd, &wanted) != 0) {
        perror("tlsfarm: cannot make an event loop (is the limit on open files too low?)");
        _Exit(1);
    }
}

event_loop *loop_create(void) {
    event_loop *loop = NEW(event_loop);
    list_init(&loop->deferred);
    list_init(&loop->posted);
    pthread_mutex_init(&loop->posted_lock, NULL);
    loop->now_us = clock_monotonic_us();
    loop->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    loop->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    /* Edge-triggered, so every write shows and nobody need read it. */
    loop_add_own_descriptor(loop, loop->wake_fd, EPOLLET, &loop->posted);
    int uv_fd = uv_loop_init(&loop->uv) == 0 ? uv_backend_fd(&loop->uv) : -1;
    loop_add_own_descriptor(loop, uv_fd, 0, &loop->uv);
    return loop;
}

void loop_destroy(event_loop *loop) {
    for (int i = 0; uv_loop_close(&loop->uv) != 0; i++) {
        ASSERT(i < ROUNDS_PER_TURN); /* a handle was left open */
        uv_run(&loop->uv, UV_RUN_NOWAIT);
    }
    close(loop->epoll_fd);
    close(loop->wake_fd);
    pthread_mutex_destroy(&loop->posted_lock);
    free(loop->heap);
    free(loop);
}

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

/* Passes from asleep to busy, or back, and reads the clock. */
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
    int wake_fd = loop->wake_fd;
    pthread_mutex_lock(&loop->posted_lock);
    bool is_first = list_is_empty(&loop->posted);
    if (!task->posted) {
        list_push_back(&loop->posted, &task->posted_link);
        task->posted = true;
    }
    pthread_mutex_unlock(&loop->posted_lock);
    /* Not under the lock: the woken thread often takes this core at once, and would block on it. */
    if (is_first)
        eventfd_write(wake_fd, 1);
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

static void loop_run_tasks(event_loop *loop) {
    for (int round = 0; round < ROUNDS_PER_TURN && !list_is_empty(&loop->deferred); round++) {
        list due;
        list_init(&due);
        list_move_all(&due, &loop->deferred);
        for (list *link; (link = list_pop_front(&due));) {
            loop_task *task = CONTAINER_OF(link, loop_task, link);
            task->run(task);
        }
    }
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

static void loop_run_timers(event_loop *loop) {
    uint64_t now_ms = loop_now_ms(loop);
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

void watch_close(watch *watched) {
    if (watched->owner)
        close(watched->fd);
    *watched = (watch){.fd = -1};
}

void watch_close_shared(watch *watched) {
    if (watched->owner)
        epoll_ctl(watched->owner->loop->epoll_fd, EPOLL_CTL_DEL, watched->fd, NULL);
    watch_close(watched);
}

static void watch_mark(watch *watched, uint32_t seen) {
    bool broken = seen & (EPOLLERR | EPOLLHUP);
    watched->broken |= broken;
    watched->peer_closed |= broken || (seen & EPOLLRDHUP);
    watched->readable |= broken || (seen & (EPOLLIN | EPOLLRDHUP));
    watched->writable |= broken || (seen & EPOLLOUT);
    task_defer(watched->owner);
}

/* -1 if libuv wants nothing. With no handle at all it would say 0, meaning that it is done. */
static int loop_uv_wait_ms(event_loop *loop) {
    if (!uv_loop_alive(&loop->uv))
        return -1;
    uv_update_time(&loop->uv);
    return uv_backend_timeout(&loop->uv);
}

static int loop_sleep_ms(const event_loop *loop, int uv_wait_ms) {
    if (!list_is_empty(&loop->deferred))
        return 0;
    uint64_t sleep_ms = uv_wait_ms < 0 ? LONGEST_SLEEP_MS : (uint64_t)uv_wait_ms;
    if (loop->timer_count > 0) {
        uint64_t now_ms = loop_now_ms(loop);
        sleep_ms = MIN(sleep_ms, MAX(loop->heap[1].check_ms, now_ms) - now_ms);
    }
    return (int)sleep_ms;
}

static void loop_turn(event_loop *loop) {
    struct epoll_event seen[EVENTS_PER_TURN];
    int uv_wait_ms = loop_uv_wait_ms(loop);
    loop_flip_busy(loop);
    uint64_t asleep_since_ms = loop_now_ms(loop);
    int count = epoll_wait(loop->epoll_fd, seen, EVENTS_PER_TURN, loop_sleep_ms(loop, uv_wait_ms));
    loop_flip_busy(loop);

    /* Only flags change here, so no event can refer to something freed since the wait. */
    bool uv_due = uv_wait_ms >= 0 && loop_now_ms(loop) - asleep_since_ms >= (uint64_t)uv_wait_ms;
    for (int i = 0; i < count; i++) {
        if (seen[i].data.ptr == &loop->uv)
            uv_due = true;
        else if (seen[i].data.ptr == &loop->posted)
            loop_take_posted(loop);
        else
            watch_mark(seen[i].data.ptr, seen[i].events);
    }
    if (uv_due)
        uv_run(&loop->uv, UV_RUN_NOWAIT);

    /* Tasks go first: after a stall, bytes that did arrive in time must not be taken for a timeout.
     */
    loop_run_tasks(loop);
    loop_run_timers(loop);
}

void loop_run(event_loop *loop) {
    loop_flip_busy(loop);
    /* libuv adds a new handle's descriptor to its set only when it runs, and its manual does not
     * promise that uv_backend_timeout asks for that. */
    uv_run(&loop->uv, UV_RUN_NOWAIT);
    while (!loop->stopping)
        loop_turn(loop);
    loop_flip_busy(loop);
    loop->stopping = false;
}

void loop_stop(event_loop *loop) {
    loop->stopping = true;
}
