/* The thread sleeps in an epoll set of our own, of which libuv's is one member. A connection then
 * costs one epoll_ctl in its life, where a libuv handle costs one for each change of interest. */
#include "base/loop.h"

#include "base/clock.h"
#include "base/memory.h"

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
    timer *alarm;
} timer_slot;

struct loop {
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

static void loop_add_own_descriptor(loop *events, int fd, uint32_t flags, void *mark) {
    struct epoll_event wanted = {.events = EPOLLIN | flags, .data.ptr = mark};
    if (fd < 0 || epoll_ctl(events->epoll_fd, EPOLL_CTL_ADD, fd, &wanted) != 0) {
        perror("tlsfarm: cannot make an event loop (is the limit on open files too low?)");
        _Exit(1);
    }
}

loop *loop_create(void) {
    loop *events = NEW(loop);
    list_init(&events->deferred);
    list_init(&events->posted);
    pthread_mutex_init(&events->posted_lock, NULL);
    events->now_us = clock_monotonic_us();
    events->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    events->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    /* Edge-triggered, so every write shows and nobody need read it. */
    loop_add_own_descriptor(events, events->wake_fd, EPOLLET, &events->posted);
    int uv_fd = uv_loop_init(&events->uv) == 0 ? uv_backend_fd(&events->uv) : -1;
    loop_add_own_descriptor(events, uv_fd, 0, &events->uv);
    return events;
}

void loop_destroy(loop *events) {
    for (int i = 0; uv_loop_close(&events->uv) != 0; i++) {
        ASSERT(i < ROUNDS_PER_TURN); /* a handle was left open */
        uv_run(&events->uv, UV_RUN_NOWAIT);
    }
    close(events->epoll_fd);
    close(events->wake_fd);
    pthread_mutex_destroy(&events->posted_lock);
    free(events->heap);
    free(events);
}

uv_loop_t *loop_uv(loop *events) {
    return &events->uv;
}

uint64_t loop_now_us(const loop *events) {
    return events->now_us;
}

uint64_t loop_now_ms(const loop *events) {
    return events->now_us / 1000;
}

uint64_t loop_busy_us(const loop *events) {
    uint64_t state = atomic_load_explicit(&events->busy_state, memory_order_relaxed);
    return state & 1 ? clock_monotonic_us() - state / 2 : state / 2;
}

/* Passes from asleep to busy, or back, and reads the clock. */
static void loop_flip_busy(loop *events) {
    uint64_t state = atomic_load_explicit(&events->busy_state, memory_order_relaxed);
    events->now_us = clock_monotonic_us();
    atomic_store_explicit(&events->busy_state, (events->now_us - state / 2) * 2 + (~state & 1),
                          memory_order_relaxed);
}

void task_init(task *work, loop *events, task_function *run) {
    *work = (task){.events = events, .run = run};
}

void task_defer(task *work) {
    if (!list_is_linked(&work->link))
        list_push_back(&work->events->deferred, &work->link);
}

void task_post(task *work) {
    loop *events = work->events;
    int wake_fd = events->wake_fd;
    pthread_mutex_lock(&events->posted_lock);
    bool is_first = list_is_empty(&events->posted);
    if (!work->posted) {
        list_push_back(&events->posted, &work->posted_link);
        work->posted = true;
    }
    pthread_mutex_unlock(&events->posted_lock);
    /* Not under the lock: the woken thread often takes this core at once, and would block on it. */
    if (is_first)
        eventfd_write(wake_fd, 1);
}

void task_cancel(task *work) {
    list_remove(&work->link);
    if (work->posted) {
        pthread_mutex_lock(&work->events->posted_lock);
        list_remove(&work->posted_link);
        work->posted = false;
        pthread_mutex_unlock(&work->events->posted_lock);
    }
}

static void loop_take_posted(loop *events) {
    pthread_mutex_lock(&events->posted_lock);
    for (list *link; (link = list_pop_front(&events->posted));) {
        task *work = CONTAINER_OF(link, task, posted_link);
        work->posted = false;
        task_defer(work);
    }
    pthread_mutex_unlock(&events->posted_lock);
}

static void loop_run_tasks(loop *events) {
    for (int round = 0; round < ROUNDS_PER_TURN && !list_is_empty(&events->deferred); round++) {
        list due;
        list_init(&due);
        list_move_all(&due, &events->deferred);
        for (list *link; (link = list_pop_front(&due));) {
            task *work = CONTAINER_OF(link, task, link);
            work->run(work);
        }
    }
}

static void heap_put(loop *events, size_t place, timer_slot slot) {
    events->heap[place] = slot;
    slot.alarm->place = place;
}

/* Puts `slot` where it belongs, starting from the hole at `place`. */
static void heap_settle(loop *events, size_t place, timer_slot slot) {
    const timer_slot *heap = events->heap;
    for (; place > 1 && heap[place / 2].check_ms > slot.check_ms; place /= 2)
        heap_put(events, place, heap[place / 2]);
    for (size_t child; (child = place * 2) <= events->timer_count; place = child) {
        if (child < events->timer_count && heap[child + 1].check_ms < heap[child].check_ms)
            child++;
        if (heap[child].check_ms >= slot.check_ms)
            break;
        heap_put(events, place, heap[child]);
    }
    heap_put(events, place, slot);
}

void timer_init(timer *alarm, loop *events, timer_function *expired) {
    *alarm = (timer){.events = events, .expired = expired};
}

void timer_set(timer *alarm, uint64_t delay_ms) {
    loop *events = alarm->events;
    /* Never in this turn, so that a timer which sets itself cannot hold the loop. */
    alarm->due_ms = loop_now_ms(events) + MAX(delay_ms, 1);
    if (!timer_is_set(alarm)) {
        alarm->place = ++events->timer_count;
        if (alarm->place >= events->heap_capacity) {
            events->heap_capacity = MAX(64, events->heap_capacity * 2);
            events->heap = memory_resize(events->heap, events->heap_capacity, sizeof(timer_slot));
        }
    } else if (events->heap[alarm->place].check_ms <= alarm->due_ms) {
        return;
    }
    heap_settle(events, alarm->place, (timer_slot){alarm->due_ms, alarm});
}

void timer_stop(timer *alarm) {
    if (!timer_is_set(alarm))
        return;
    loop *events = alarm->events;
    timer_slot last = events->heap[events->timer_count--];
    if (last.alarm != alarm)
        heap_settle(events, alarm->place, last);
    alarm->place = 0;
}

static void loop_run_timers(loop *events) {
    uint64_t now_ms = loop_now_ms(events);
    while (events->timer_count > 0 && events->heap[1].check_ms <= now_ms) {
        timer *alarm = events->heap[1].alarm;
        if (alarm->due_ms > now_ms) {
            heap_settle(events, 1, (timer_slot){alarm->due_ms, alarm});
        } else {
            timer_stop(alarm);
            alarm->expired(alarm);
        }
    }
}

static bool watch_register(watch *watched, int fd, task *owner, uint32_t interest) {
    struct epoll_event wanted = {.events = interest | EPOLLET, .data.ptr = watched};
    if (epoll_ctl(owner->events->epoll_fd, EPOLL_CTL_ADD, fd, &wanted) != 0) {
        int error = errno;
        close(fd);
        errno = error;
        *watched = (watch){.fd = -1};
        return false;
    }
    *watched = (watch){.owner = owner, .fd = fd};
    return true;
}

bool watch_open(watch *watched, int fd, task *owner) {
    return watch_register(watched, fd, owner, EPOLLIN | EPOLLOUT | EPOLLRDHUP);
}

bool watch_open_input(watch *watched, int fd, task *owner) {
    return watch_register(watched, fd, owner, EPOLLIN);
}

void watch_close(watch *watched) {
    if (watched->owner)
        close(watched->fd);
    *watched = (watch){.fd = -1};
}

void watch_close_shared(watch *watched) {
    if (watched->owner)
        epoll_ctl(watched->owner->events->epoll_fd, EPOLL_CTL_DEL, watched->fd, NULL);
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
static int loop_uv_wait_ms(loop *events) {
    if (!uv_loop_alive(&events->uv))
        return -1;
    uv_update_time(&events->uv);
    return uv_backend_timeout(&events->uv);
}

static int loop_sleep_ms(const loop *events, int uv_wait_ms) {
    if (!list_is_empty(&events->deferred))
        return 0;
    uint64_t sleep_ms = uv_wait_ms < 0 ? LONGEST_SLEEP_MS : (uint64_t)uv_wait_ms;
    if (events->timer_count > 0) {
        uint64_t now_ms = loop_now_ms(events);
        sleep_ms = MIN(sleep_ms, MAX(events->heap[1].check_ms, now_ms) - now_ms);
    }
    return (int)sleep_ms;
}

static void loop_turn(loop *events) {
    struct epoll_event seen[EVENTS_PER_TURN];
    int uv_wait_ms = loop_uv_wait_ms(events);
    loop_flip_busy(events);
    uint64_t asleep_since_ms = loop_now_ms(events);
    int count =
        epoll_wait(events->epoll_fd, seen, EVENTS_PER_TURN, loop_sleep_ms(events, uv_wait_ms));
    loop_flip_busy(events);

    /* Only flags change here, so no event can refer to something freed since the wait. */
    bool uv_due = uv_wait_ms >= 0 && loop_now_ms(events) - asleep_since_ms >= (uint64_t)uv_wait_ms;
    for (int i = 0; i < count; i++) {
        if (seen[i].data.ptr == &events->uv)
            uv_due = true;
        else if (seen[i].data.ptr == &events->posted)
            loop_take_posted(events);
        else
            watch_mark(seen[i].data.ptr, seen[i].events);
    }
    if (uv_due)
        uv_run(&events->uv, UV_RUN_NOWAIT);

    /* Tasks go first: after a stall, bytes that did arrive in time must not be taken for a timeout.
     */
    loop_run_tasks(events);
    loop_run_timers(events);
}

void loop_run(loop *events) {
    loop_flip_busy(events);
    /* libuv adds a new handle's descriptor to its set only when it runs, and its manual does not
     * promise that uv_backend_timeout asks for that. */
    uv_run(&events->uv, UV_RUN_NOWAIT);
    while (!events->stopping)
        loop_turn(events);
    loop_flip_busy(events);
    events->stopping = false;
}

void loop_stop(loop *events) {
    events->stopping = true;
}
