#include "proxy/worker.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/http/http_date.h"
#include "base/net/acceptor.h"
#include "base/system/thread.h"
#include "proxy/origin/connection.h"
#include "proxy/server/client.h"

#include <unistd.h>

enum { FINISH_POLL_MS = 10, KEY_CHECK_MS = 1000 };

typedef struct door {
    list link;
    acceptor acceptor;
    worker *owner;
    address at;
    int fd; /* until the acceptor has it */
} door;

void generation_release(generation *held) {
    if (--held->users == 0) {
        held->shared->holders--;
        free(held);
    }
}

generation *worker_generation(worker *self) {
    settings *next = self->offered ? atomic_exchange(&self->offered, NULL) : NULL;
    if (next) {
        if (self->current)
            generation_release(self->current);
        self->current = NEW(generation);
        *self->current = (generation){.shared = next, .users = 1};
        review_begin(&self->reviewing);
    }
    return self->current;
}

span worker_date(worker *self, memory_arena *arena) {
    uint64_t now_ms = loop_now_ms(self->loop);
    if (now_ms >= self->date_until_ms) {
        uint64_t wall_ms = clock_wall_ms();
        memcpy(self->date, http_date_format(arena, (int64_t)(wall_ms / 1000)).data,
               sizeof self->date);
        self->date_until_ms = now_ms + 1000 - wall_ms % 1000;
    }
    return arena_copy(arena, span_make(self->date, sizeof self->date));
}

static void door_accepted(acceptor *entrance, int fd, const address *peer) {
    door *through = CONTAINER_OF(entrance, door, acceptor);
    const listener_options *listener =
        proxy_options_find_listener(worker_options(through->owner), &through->at);
    if (listener)
        client_accept(through->owner, listener, fd, peer);
    else
        close(fd);
}

static void door_close(door *closing) {
    acceptor_take_waiting(&closing->acceptor);
    acceptor_close(&closing->acceptor);
    list_remove(&closing->link);
    free(closing);
}

/* Opens the doors that the current settings name, and closes the others. */
static void worker_match_doors(worker *self) {
    const proxy_options *options = worker_options(self);
    pthread_mutex_lock(&self->lock);
    LIST_EACH (link, &self->new_doors) {
        door *opening = CONTAINER_OF(link, door, link);
        if (!proxy_options_find_listener(options, &opening->at))
            continue; /* its settings are on their way */
        list_remove(link);
        list_push_back(&self->doors, link);
        acceptor_open(&opening->acceptor, self->loop, opening->fd, door_accepted);
    }
    pthread_mutex_unlock(&self->lock);

    LIST_EACH (link, &self->doors) {
        door *open = CONTAINER_OF(link, door, link);
        if (self->order == WORKER_FINISH ||
            !proxy_options_find_listener(worker_options(self), &open->at))
            door_close(open);
    }
}

static void worker_poll_finish(loop_timer *poll) {
    worker *self = CONTAINER_OF(poll, worker, finish_poll);
    bool is_busy = !list_is_empty(&self->clients) || prefetcher_is_busy(self->prefetch) ||
                   cache_worker_wind_down(self->objects);
    if (is_busy && loop_now_ms(self->loop) < self->finish_by_ms)
        timer_set(poll, FINISH_POLL_MS);
    else
        loop_stop(self->loop);
}

static void worker_take_orders(loop_task *orders) {
    worker *self = CONTAINER_OF(orders, worker, orders);
    worker_order order = self->order;
    if (order >= WORKER_DRAIN && !self->is_draining) {
        self->is_draining = true;
        prefetcher_drain(self->prefetch);
        clients_drain(self);
    }
    if (order >= WORKER_SERVE)
        worker_match_doors(self);
    if (order == WORKER_FINISH && self->finish_by_ms == 0) {
        self->finish_by_ms = loop_now_ms(self->loop) + self->current->shared->node.drain_timeout_ms;
        timer_set(&self->finish_poll, 0);
    }
}

/* Otherwise a worker that gets no handshakes would keep an old ticket key for ever. */
static void worker_check_keys(loop_timer *check) {
    tls_worker_refresh(CONTAINER_OF(check, worker, key_check)->sessions);
    timer_set(check, KEY_CHECK_MS);
}

static void *worker_run(void *argument) {
    worker *self = argument;
    self->records = dcache_client_open(self->parts->records, self->loop);
    self->sessions = tls_worker_create(self->parts->sessions, self->records);
    self->objects = cache_worker_create(self->parts->objects, self->loop);
    self->prefetch = prefetcher_create(self->parts->stage, self->objects, self->loop);
    timer_set(&self->key_check, KEY_CHECK_MS);

    loop_run(self->loop);

    clients_close(self);
    prefetcher_destroy(self->prefetch);
    cache_worker_destroy(self->objects);
    origin_connections_close_idle(self);
    tls_worker_free(self->sessions);
    dcache_client_close(self->records);
    self->has_ended = true;
    task_post(self->ended);
    return NULL;
}

worker *worker_create(size_t index, proxy_parts *parts, loop_task *ended) {
    worker *self = NEW(worker);
    self->index = index;
    self->loop = loop_create();
    self->parts = parts;
    self->ended = ended;
    pthread_mutex_init(&self->lock, NULL);
    list_init(&self->doors);
    list_init(&self->new_doors);
    list_init(&self->clients);
    list_init(&self->idle_origins);
    task_init(&self->orders, self->loop, worker_take_orders);
    timer_init(&self->finish_poll, self->loop, worker_poll_finish);
    timer_init(&self->key_check, self->loop, worker_check_keys);
    review_init(&self->reviewing, self->loop);
    return self;
}

void worker_add_listener(worker *self, const address *at, int fd) {
    door *added = NEW(door);
    *added = (door){.owner = self, .at = *at, .fd = fd};
    pthread_mutex_lock(&self->lock);
    list_push_back(&self->new_doors, &added->link);
    pthread_mutex_unlock(&self->lock);
}

/* Closes the sockets that were never opened as doors, except those that `wanted` names. */
static void worker_discard_new_doors(worker *self, const proxy_options *wanted) {
    pthread_mutex_lock(&self->lock);
    LIST_EACH (link, &self->new_doors) {
        door *unused = CONTAINER_OF(link, door, link);
        if (wanted && proxy_options_find_listener(wanted, &unused->at))
            continue;
        list_remove(link);
        close(unused->fd);
        free(unused);
    }
    pthread_mutex_unlock(&self->lock);
}

void worker_offer_settings(worker *self, settings *next) {
    worker_discard_new_doors(self, &next->proxy);
    next->holders++;
    settings *skipped = atomic_exchange(&self->offered, next);
    if (skipped)
        skipped->holders--;
    task_post(&self->orders);
}

void worker_start(worker *self) {
    self->thread = thread_start("worker", worker_run, self);
}

void worker_give_order(worker *self, worker_order order) {
    self->order = order;
    task_post(&self->orders);
}

double worker_sample_load(worker *self, uint64_t now_us) {
    load_meter_sample(&self->meter, loop_busy_us(self->loop), now_us);
    self->load = self->meter.share;
    return self->meter.share;
}

void worker_join(worker *self) {
    pthread_join(self->thread, NULL);
}

void worker_destroy(worker *self) {
    worker_discard_new_doors(self, NULL);
    if (worker_generation(self))
        generation_release(self->current);
    loop_destroy(self->loop);
    free(self);
}
