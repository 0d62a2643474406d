/* A worker's connections to origins: in use by one exchange, or idle and kept for the next. */
#pragma once

#include "base/tls/byte_stream.h"
#include "proxy/message/request.h"
#include "proxy/origin/origin.h"

/* One worker's part of the origins. Belongs to that worker. */
typedef struct origin_worker {
    size_t index;          /* into each server's `per_worker` */
    uint64_t choice_count; /* how often it has chosen a server */
    list idle;             /* HTTP/1 connections */
    list http2;            /* every HTTP/2 connection */
    size_t large_replays;  /* see body_replay.h */
} origin_worker;

void origin_worker_init(origin_worker *worker, size_t index);
void origin_worker_close_idle(origin_worker *worker);

typedef struct origin_connection {
    byte_stream stream;
    origin_server *server;
    bool was_reused;

    /* Private to connection.c. */
    loop_task task;
    loop_task *user; /* NULL while idle */
    loop_timer idle_timer;
    list by_server, by_worker;
    uint64_t address_serial;
    origin_worker *worker;
    generation *generation; /* keeps `server` alive */
} origin_connection;

/* Both return a connection whose events run `user`, and which counts as active on its server.
 * `reuse` returns NULL if none is idle. `open` starts to connect, or returns NULL with errno
 * set. */
origin_connection *origin_connection_reuse(origin_worker *worker, request *req,
                                           origin_server *server, loop_task *user);
origin_connection *origin_connection_open(origin_worker *worker, request *req,
                                          origin_server *server, loop_task *user);

/* Keeps a connection that is between messages for `idle_ms`, if the origin has sent nothing more
 * and fewer than `most_idle` wait; closes it otherwise. */
void origin_connection_keep(origin_connection *connection, uint64_t most_idle, uint64_t idle_ms);
void origin_connection_close(origin_connection *connection);
