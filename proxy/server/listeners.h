/* One worker's listening sockets. The main thread binds them and hands them over; the worker
 * accepts on those that its settings name. */
#pragma once

#include "proxy/server/context.h"

typedef struct listener_set {
    server_context *server;
    list open;
    pthread_mutex_t lock; /* for `handed_over` */
    list handed_over;     /* not yet opened */
} listener_set;

void listeners_init(listener_set *set, server_context *server);

/* From the main thread: takes over a socket that listens on an address of the settings that will be
 * offered next. From this call on, an upgrade passes the socket to the successor. */
void listeners_add(listener_set *set, const address *at, int fd);

/* From the main thread: closes the sockets that were never opened, except those that `wanted`
 * names. `wanted` may be NULL. */
void listeners_discard_unopened(listener_set *set, const server_options *wanted);

/* Accepts on the sockets that the newest settings name, and closes the others. */
void listeners_follow_settings(listener_set *set);

/* Takes the connections that already wait, and stops listening. */
void listeners_close(listener_set *set);
