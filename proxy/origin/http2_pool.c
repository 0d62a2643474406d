#include "proxy/origin/http2_pool.h"

#include "base/core/memory.h"
#include "proxy/origin/counters.h"
#include "proxy/origin/http2_client.h"

#include <errno.h>

/* RFC 9113 §6.5.2 recommends that a server allow no fewer. */
enum { ASSUMED_STREAM_LIMIT = 100 };

typedef struct pooled_connection {
    http2_client client;
    loop_task task;
    loop_timer idle_timer;
    list by_server, by_worker;
    server_worker_state *state;
    uint64_t address_serial;
    generation *generation; /* keeps the server alive */
    uint64_t most_idle, idle_ms;
    bool is_idle;
} pooled_connection;

static void connection_set_idle(pooled_connection *self, bool is_idle) {
    self->state->idle_count += (size_t)is_idle - (size_t)self->is_idle;
    self->is_idle = is_idle;
}

static void connection_close(pooled_connection *self) {
    http2_client_close(&self->client);
    connection_set_idle(self, false);
    list_remove(&self->by_server);
    list_remove(&self->by_worker);
    task_cancel(&self->task);
    timer_stop(&self->idle_timer);
    generation_release(self->generation);
    free(self);
}

static bool connection_is_retired(const pooled_connection *self) {
    const origin_server *server = self->client.server;
    return self->client.is_retired || !server->present ||
           self->address_serial != server->address_serial;
}

/* False if it is not worth keeping. */
static bool connection_rest(pooled_connection *self) {
    const http2_client *client = &self->client;
    if (connection_is_retired(self) || client->phase != HTTP2_CLIENT_OPEN ||
        http2_client_stream_limit(client) == 0)
        return false;
    if (self->is_idle)
        return true;
    connection_set_idle(self, true);
    timer_set(&self->idle_timer, self->idle_ms);
    return self->state->idle_count <= self->most_idle;
}

static void connection_run(loop_task *task) {
    pooled_connection *self = CONTAINER_OF(task, pooled_connection, task);
    http2_client *client = &self->client;
    bool is_alive = http2_client_run(client);
    if (is_alive && client->phase == HTTP2_CLIENT_OPEN)
        self->state->stream_limit = http2_client_stream_limit(client);
    if (!is_alive || (client->session.stream_count == 0 && !connection_rest(self)))
        connection_close(self);
}

/* The timer is left running during use, as moving it later is cheaper than stopping it. */
static void connection_idled_out(loop_timer *timer) {
    pooled_connection *self = CONTAINER_OF(timer, pooled_connection, idle_timer);
    if (self->is_idle)
        connection_close(self);
}

static bool connection_has_room(const pooled_connection *self) {
    const http2_client *client = &self->client;
    size_t limit = client->phase == HTTP2_CLIENT_OPEN ? http2_client_stream_limit(client)
                   : self->state->stream_limit > 0    ? self->state->stream_limit
                                                      : ASSUMED_STREAM_LIMIT;
    return client->session.stream_count < limit && !http2_client_is_stuck(client);
}

/* Filling the oldest first makes for larger writes, and lets those that are not needed close. */
static pooled_connection *find_connection(server_worker_state *state) {
    LIST_EACH (link, &state->http2) {
        pooled_connection *self = CONTAINER_OF(link, pooled_connection, by_server);
        if (connection_is_retired(self)) {
            list_remove(link);
            task_defer(&self->task); /* which closes it if it is idle */
        } else if (connection_has_room(self)) {
            return self;
        }
    }
    return NULL;
}

static pooled_connection *open_connection(origin_worker *worker, origin_server *server,
                                          const pool_options *options, request *req) {
    pooled_connection *self = NEW(pooled_connection);
    self->state = &server->per_worker[worker->index];
    self->address_serial = server->address_serial;
    task_init(&self->task, req->loop, connection_run);
    timer_init(&self->idle_timer, req->loop, connection_idled_out);
    origin_count_connection();
    if (!http2_client_open(&self->client, server, &self->task, options->connect_timeout_ms,
                           &req->remote_addr, &req->client.local)) {
        int error = errno;
        free(self);
        errno = error;
        return NULL;
    }
    self->generation = generation_hold(req->generation);
    self->client.is_retired = options->proxy_protocol; /* its header names this one client */
    list_push_back(&self->state->http2, &self->by_server);
    list_push_back(&worker->http2, &self->by_worker);
    return self;
}

bool http2_pool_add(origin_worker *worker, origin_server *server, const pool_options *options,
                    request *req, http2_client_stream *stream) {
    pooled_connection *self = find_connection(&server->per_worker[worker->index]);
    if (!self && !(self = open_connection(worker, server, options, req)))
        return false;
    /* A busy connection lasts for ever, and must not keep old settings alive. */
    generation *before = self->generation;
    self->generation = generation_hold(req->generation);
    generation_release(before);
    self->most_idle = options->max_idle;
    self->idle_ms = options->idle_timeout_ms;
    connection_set_idle(self, false);
    http2_client_add(&self->client, stream);
    return true;
}

void http2_pool_close(origin_worker *worker) {
    LIST_EACH (link, &worker->http2)
        connection_close(CONTAINER_OF(link, pooled_connection, by_worker));
}
