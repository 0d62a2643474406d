/* A worker's connections to origins: in use by one fetch, or idle and kept for the next. */
#pragma once

#include "proxy/message/request.h"
#include "proxy/origin/origin.h"
#include "proxy/tls/byte_stream.h"

typedef struct origin_connection {
    byte_stream stream;
    origin_server *server;
    bool was_reused;

    /* The connection's own. */
    loop_task task;
    loop_task *user; /* NULL while idle */
    loop_timer idle_alarm;
    list by_server, by_worker;
    uint64_t tenancy;
    worker *worker;
    generation *generation; /* keeps `server` alive */
} origin_connection;

/* Each gives a connection whose events run `user`, and which counts as active on its server. The
 * first gives NULL if none is idle; the second starts dialling, or gives NULL with errno set. */
origin_connection *origin_connection_reuse(request *req, origin_server *server, loop_task *user);
origin_connection *origin_connection_open(request *req, origin_server *server, loop_task *user);

/* Keeps a connection that is between messages for `idle_ms`, if the origin has sent nothing more
 * and fewer than `most_idle` wait; closes it otherwise. */
void origin_connection_keep(origin_connection *connection, uint64_t most_idle, uint64_t idle_ms);
void origin_connection_close(origin_connection *connection);

void origin_connections_close_idle(worker *owner);
