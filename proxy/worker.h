/* A thread that serves connections on a loop of its own. The main thread creates, steers and joins
 * it with the worker_* calls in the second half; all else belongs to the worker's thread. */
#pragma once

#include "base/telemetry/load_meter.h"
#include "proxy/cache/cache.h"
#include "proxy/prefetch/prefetch.h"
#include "proxy/server/admission.h"
#include "proxy/server/certificate_recheck.h"
#include "proxy/settings.h"
#include "proxy/tls/service.h"

/* What all workers share. It outlives them, and reloads. */
typedef struct proxy_parts {
    dcache *records;
    tls_service *sessions;
    cache *objects;
    prefetch_stage *stage;
    admission gate;
    access_log access_log;
} proxy_parts;

/* One worker's hold on one reading of the config. Its users are counted here, without atomics. */
struct generation {
    settings *shared;
    size_t users;
};

/* What the main thread asks of a worker; each includes those before it. */
typedef enum worker_order { WORKER_WAIT, WORKER_SERVE, WORKER_DRAIN, WORKER_FINISH } worker_order;

struct worker {
    size_t index;
    event_loop *loop;
    proxy_parts *parts;
    dcache_client *records;
    tls_worker *sessions;
    cache_worker *objects;
    prefetcher *prefetch;
    generation *current;
    list doors, clients, idle_origins;
    review reviewing;
    loop_timer key_check;
    uint64_t origin_turn;
    bool is_draining;
    loop_timer finish_poll;
    uint64_t finish_by_ms;
    uint64_t date_until_ms;
    char date[29];

    /* Shared with the main thread. */
    pthread_t thread;
    loop_task orders;
    _Atomic worker_order order;
    settings *_Atomic offered;
    pthread_mutex_t lock; /* for new_doors */
    list new_doors;
    _Atomic double load;
    atomic_bool has_ended;
    loop_task *ended;

    load_meter meter; /* the main thread's */
};

static inline event_loop *worker_loop(const worker *self) {
    return self->loop;
}

/* The smoothed busy share of this worker, 0 to 1. */
static inline double worker_load(const worker *self) {
    return self->load;
}

/* The newest settings, which the worker takes up here if it has not yet. */
generation *worker_generation(worker *self);

static inline const proxy_options *worker_options(worker *self) {
    return &worker_generation(self)->shared->proxy;
}

static inline const proxy_options *request_options(const request *req) {
    return &req->generation->shared->proxy;
}

static inline generation *generation_hold(generation *held) {
    held->users++;
    return held;
}

void generation_release(generation *held);

/* The time, for a Date header. */
span worker_date(worker *self, memory_arena *arena);

/* `ended` is posted when the thread is about to end. */
worker *worker_create(size_t index, proxy_parts *parts, loop_task *ended);

/* Takes over a socket that listens on an address of the settings offered next. */
void worker_add_listener(worker *self, const address *at, int fd);

/* Every connection and request that begins after this call uses `next`. */
void worker_offer_settings(worker *self, settings *next);

/* After the first settings. */
void worker_start(worker *self);

/* Until it is told to serve, a worker leaves connections waiting in the kernel. A draining worker
 * still accepts, but asks clients to leave. One told to finish stops accepting, and ends when its
 * clients have left or `drain_timeout` is over. */
void worker_give_order(worker *self, worker_order order);

/* Updates the load, and returns it. */
double worker_sample_load(worker *self, uint64_t now_us);

/* Workers post to each other's loops, so join all that were started before destroying any. */
void worker_join(worker *self);
void worker_destroy(worker *self);
