/* A small HTTP/1.1 client: one request on one connection, with the whole reply in memory. For
 * health checks, the admin API and certificate authorities, not for traffic. A call belongs to its
 * loop's thread. */
#pragma once

#include "base/event/loop.h"
#include "base/http/http_message.h"
#include "base/net/resolver.h"
#include "base/tls/client.h"

/* Copied when the call starts. Whatever is left zero has a default. */
typedef struct http_call_request {
    const char *method; /* GET */
    const char *target; /* "/" */
    const char *host;   /* for the Host field: the address called */
    const char *token;  /* sent as `Authorization: Bearer` */
    const char *content_type;
    http_fields fields; /* any others */
    span body;
    tls_client *tls;             /* for HTTPS; the call takes a hold on it */
    const char *server_name;     /* with `tls`: what the server's certificate must name */
    uint64_t timeout_ms;         /* for the whole call at one address: 10 s */
    uint64_t connect_timeout_ms; /* for the first part of that: all of it */
    size_t body_limit;           /* of the reply: 16 MiB */
} http_call_request;

typedef struct http_call_reply {
    http_head head;
    span body; /* a NUL follows it */
    memory_arena arena;
} http_call_reply;

typedef struct http_call http_call;

/* Called once, from the loop and never from inside http_call_start; the call is gone by then.
 * `reply` lasts until this returns. It is NULL if no whole reply came, and `why` has the cause. */
typedef void http_call_function(void *context, const http_call_reply *reply, const fault *why);

http_call *http_call_start(event_loop *loop, const address *to, const http_call_request *req,
                           http_call_function *ended, void *context);

/* Tries the addresses of `name` in turn, until one takes the connection. There is at least one. */
http_call *http_call_start_any(event_loop *loop, const endpoint *name, const resolved *addresses,
                               const http_call_request *req, http_call_function *ended,
                               void *context);
http_call *http_call_start_unix(event_loop *loop, const char *path, const http_call_request *req,
                                http_call_function *ended, void *context);

/* Frees a call that has not ended. `ended` is not called. */
void http_call_cancel(http_call *call);

/* Blocks. Looks `to` up and tries its addresses until one takes the connection. Any status is a
 * success; free the reply afterwards. The cause of a failure names `to`. */
MUST_USE bool http_call_wait(const endpoint *to, const http_call_request *req,
                             http_call_reply *reply, fault *why);

/* The same on a socket that is connected, which it takes over. */
MUST_USE bool http_call_wait_on(int fd, const http_call_request *req, http_call_reply *reply,
                                fault *why);
void http_call_reply_free(http_call_reply *reply);
