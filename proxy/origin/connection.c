#include "proxy/origin/connection.h"

#include "base/core/memory.h"
#include "proxy/origin/counters.h"
#include "proxy/origin/dial.h"

#include <errno.h>

static server_worker_state *worker_state_of(const origin_worker *worker, origin_server *server) {
    return &server->per_worker[worker->index];
}

static void connection_stop_idling(origin_connection *connection) {
    list_remove(&connection->by_server);
    list_remove(&connection->by_worker);
    worker_state_of(connection->worker, connection->server)->idle_count--;
}

void origin_connection_close(origin_connection *connection) {
    if (connection->user)
        connection->server->active--;
    else
        connection_stop_idling(connection);
    byte_stream_close(&connection->stream);
    task_cancel(&connection->task);
    timer_stop(&connection->idle_timer);
    generation_release(connection->generation);
    free(connection);
}

/* Whatever arrives on an idle connection, bytes or the end of the stream, makes it unusable. */
static bool connection_is_quiet(origin_connection *connection) {
    return byte_stream_fill(&connection->stream, KIB) == IO_WAIT &&
           buffer_size(byte_stream_input(&connection->stream)) == 0;
}

static void connection_run(loop_task *task) {
    origin_connection *connection = CONTAINER_OF(task, origin_connection, task);
    if (connection->user)
        connection->user->run(connection->user);
    else if (!connection_is_quiet(connection))
        origin_connection_close(connection);
}

/* The timer is left running during reuse, as moving it later is cheaper than stopping it. */
static void connection_idled_out(loop_timer *timer) {
    origin_connection *connection = CONTAINER_OF(timer, origin_connection, idle_timer);
    if (!connection->user)
        origin_connection_close(connection);
}

origin_connection *origin_connection_open(origin_worker *worker, request *req,
                                          origin_server *server, loop_task *user) {
    origin_connection *connection = NEW(origin_connection);
    *connection = (origin_connection){
        .server = server, .user = user, .address_serial = server->address_serial, .worker = worker};
    task_init(&connection->task, user->loop, connection_run);
    timer_init(&connection->idle_timer, user->loop, connection_idled_out);
    origin_count_connection();
    if (!dial_start(&connection->stream, server, &connection->task, &req->remote_addr,
                    &req->client.local)) {
        int error = errno;
        free(connection);
        errno = error;
        return NULL;
    }
    connection->generation = generation_hold(req->generation);
    server->active++;
    return connection;
}

origin_connection *origin_connection_reuse(origin_worker *worker, request *req,
                                           origin_server *server, loop_task *user) {
    list *idle = &worker_state_of(worker, server)->idle;
    LIST_EACH (link, idle) {
        origin_connection *connection = CONTAINER_OF(link, origin_connection, by_server);
        /* A request that cannot be sent twice is worth a system call, to notice a close that the
         * loop has not yet reported. */
        if (req->body || !http_method_is_idempotent(req->head.method))
            connection->stream.sock.watch.readable = true;
        if (connection->address_serial != server->address_serial ||
            (connection->stream.sock.watch.readable && !connection_is_quiet(connection))) {
            origin_connection_close(connection);
            continue;
        }
        connection_stop_idling(connection);
        generation_release(connection->generation);
        connection->generation = generation_hold(req->generation);
        connection->user = user;
        connection->was_reused = true;
        server->active++;
        return connection;
    }
    return NULL;
}

void origin_connection_keep(origin_connection *connection, uint64_t most_idle, uint64_t idle_ms) {
    origin_server *server = connection->server;
    server_worker_state *state = worker_state_of(connection->worker, server);
    if (idle_ms == 0 || state->idle_count >= most_idle || !server->present ||
        !connection_is_quiet(connection)) {
        origin_connection_close(connection);
        return;
    }
    server->active--;
    connection->user = NULL;
    /* The most recent goes first, so that those which are not needed age and close. */
    list_push_front(&state->idle, &connection->by_server);
    list_push_back(&connection->worker->idle, &connection->by_worker);
    state->idle_count++;
    timer_set(&connection->idle_timer, idle_ms);
}

void origin_worker_init(origin_worker *worker, size_t index) {
    *worker = (origin_worker){.index = index};
    list_init(&worker->idle);
    list_init(&worker->http2);
}

void origin_worker_close_idle(origin_worker *worker) {
    LIST_EACH (link, &worker->idle)
        origin_connection_close(CONTAINER_OF(link, origin_connection, by_worker));
}
