/* The admin endpoint's HTTP/1 connections: they read whole requests, one at a time, and write the
 * replies. Their number, their buffers and each of their waits are bounded. Private to admin/. */
#pragma once

#include "admin/request.h"
#include "admin/tls.h"
#include "base/event/loop.h"

typedef struct admin_connection admin_connection;
typedef struct admin_connections admin_connections;

struct admin_connections {
    event_loop *loop;
    list open; /* the longest unused first */
    size_t count;
    admin_tls *tls; /* for those on `admin.listen`; NULL for plain HTTP. The endpoint holds it. */
    bool is_draining;

    /* Sees each head before its body is asked for. False if it has answered the request. */
    bool (*admit)(admin_connections *all, admin_request *req);

    /* Takes a whole request that was admitted. */
    void (*serve)(admin_connections *all, admin_request *req);
};

/* Takes over `fd`. At the connection limit, the one that has been idle longest is closed, so that
 * idle clients cannot lock a health check out. */
void admin_connections_add(admin_connections *all, int fd, admin_caller caller,
                           const address *peer);

/* Once `tls` has changed: a client whose certificate the old one accepted gets no further request
 * served on that connection. */
void admin_connections_retire_certified(admin_connections *all);

/* Each ends after its next reply, or soon if it is idle. */
void admin_connections_drain(admin_connections *all);
void admin_connections_close(admin_connections *all);
