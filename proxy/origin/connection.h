/* A worker's connections to origins: in use by one fetch, or idle and kept for the next. */
#pragma once

#include "proxy/http/request.h"
#include "proxy/origin/origin.h"
#include "proxy/wire.h"

typedef struct origin_connection {
    wire link;
    origin_server *server;
    bool was_reused;

    /* The connection's own. */
    task work;
    task *user; /* NULL while idle */
    timer idle_alarm;
    list by_server, by_worker;
    uint64_t tenancy;
    worker *worker;
    generation *generation; /* keeps `server` alive */
} origin_connection;

/* Each gives a connection whose events run `user`, and which counts as active on its server. The
 * first gives NULL if none is idle; the second starts dialling, or gives NULL with errno set. */
origin_connection *origin_connection_reuse(request *asked, origin_server *server, task *user);
origin_connection *origin_connection_open(request *asked, origin_server *server, task *user);

/* Keeps a connection that is between messages for `idle_ms`, if the origin has sent nothing more
 * and fewer than `most_idle` wait; closes it otherwise. */
void origin_connection_keep(origin_connection *connection, uint64_t most_idle, uint64_t idle_ms);
void origin_connection_close(origin_connection *connection);

void origin_connections_close_idle(worker *owner);
