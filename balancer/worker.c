#include "balancer/worker.h"

#include "balancer/relay.h"
#include "base/core/memory.h"
#include "base/net/acceptor.h"
#include "base/system/thread.h"

typedef struct worker_listener {
    acceptor listener;
    relay_set *relays;
    uint16_t backend_port;
} worker_listener;

struct relay_worker {
    event_loop *loop;
    pthread_t thread;
    bool is_started;
    ARRAY_OF(worker_listener *) listeners;
    loop_task drain, emptied, stop;
    loop_task *drained;
    atomic_bool has_drained;
    relay_set relays;
    quic_relay *quic; /* NULL without `http3` */
};

static void client_accepted(acceptor *listener, int fd, const address *peer) {
    const worker_listener *own = CONTAINER_OF(listener, worker_listener, listener);
    relay_start(own->relays, fd, peer, own->backend_port);
}

static void drain_begin(loop_task *drain) {
    relay_worker *worker = CONTAINER_OF(drain, relay_worker, drain);
    for (size_t i = 0; i < worker->listeners.count; i++) {
        acceptor_take_waiting(&worker->listeners.items[i]->listener);
        acceptor_close(&worker->listeners.items[i]->listener);
    }
    worker->relays.emptied = &worker->emptied;
    if (worker->quic)
        quic_relay_drain(worker->quic, &worker->emptied);
    if (list_is_empty(&worker->relays.open))
        task_defer(&worker->emptied);
}

static void drain_finish(loop_task *emptied) {
    relay_worker *worker = CONTAINER_OF(emptied, relay_worker, emptied);
    if (!list_is_empty(&worker->relays.open) ||
        (worker->quic && !quic_relay_has_drained(worker->quic)))
        return;
    worker->has_drained = true;
    task_post(worker->drained);
}

static void worker_stop(loop_task *stop) {
    loop_stop(stop->loop);
}

static void *worker_run(void *argument) {
    relay_worker *worker = argument;
    loop_run(worker->loop);
    return NULL;
}

relay_worker *relay_worker_create(routing *shared, size_t pipe_limit, loop_task *drained) {
    relay_worker *worker = NEW(relay_worker);
    worker->loop = loop_create();
    worker->drained = drained;
    task_init(&worker->drain, worker->loop, drain_begin);
    task_init(&worker->emptied, worker->loop, drain_finish);
    task_init(&worker->stop, worker->loop, worker_stop);
    relay_set_init(&worker->relays, worker->loop, shared, pipe_limit);
    return worker;
}

void relay_worker_listen(relay_worker *worker, const balancer_listener *options, int fd) {
    worker_listener *added = NEW(worker_listener);
    added->relays = &worker->relays;
    added->backend_port = (uint16_t)options->backend_port;
    acceptor_open(&added->listener, worker->loop, fd, client_accepted);
    ARRAY_APPEND(worker->listeners, added);
}

bool relay_worker_add_quic(relay_worker *worker, const quic_relay_plan *plan, fault *why) {
    worker->quic = quic_relay_create(worker->loop, plan, why);
    return worker->quic != NULL;
}

void relay_worker_start(relay_worker *worker) {
    worker->thread = thread_start("relay", worker_run, worker);
    worker->is_started = true;
}

void relay_worker_drain(relay_worker *worker) {
    task_post(&worker->drain);
}

bool relay_worker_has_drained(const relay_worker *worker) {
    return worker->has_drained;
}

uint64_t relay_worker_busy_us(const relay_worker *worker) {
    return loop_busy_us(worker->loop);
}

void relay_worker_destroy(relay_worker *worker) {
    if (worker->is_started) {
        task_post(&worker->stop);
        pthread_join(worker->thread, NULL);
    }
    for (size_t i = 0; i < worker->listeners.count; i++) {
        acceptor_close(&worker->listeners.items[i]->listener);
        free(worker->listeners.items[i]);
    }
    relay_set_free(&worker->relays);
    quic_relay_destroy(worker->quic);
    loop_destroy(worker->loop);
    free(worker->listeners.items);
    free(worker);
}
