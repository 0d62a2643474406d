/* One client's request and its reply, as every protocol handles them: starting the pipeline, the
 * site's response headers, the body limit, the counters and the access log. */
#pragma once

#include "proxy/message/refusal.h"

typedef struct client client;

typedef struct exchange {
    client *from;
    request *req;
    http_reply *reply; /* NULL until started or refused */
    loop_task *reader;
    list in_review;
    span target;     /* as it was sent */
    unsigned status; /* 0 until the final head has been pulled */
    bool sends_body; /* from then on */
    span cache_status;
    uint64_t bytes_sent, bytes_received;
} exchange;

/* Makes a request, and in its arena a zeroed struct of `size` bytes that begins with an exchange.
 * The caller sets `reader`. */
void *exchange_create(client *from, size_t size);

/* Once the request has its head, and its body if there is one. */
void exchange_start(exchange *current);

/* For a connection to a tcp:// site, which has no head. */
void exchange_start_tunnel(exchange *current);

/* Replaces the reply, if there is one, by an error. Only while `status` is 0. */
void exchange_refuse(exchange *current, refusal reason, const char *cause);

/* As reply_head. */
pull_status exchange_head(exchange *current, http_head **head);

static inline void exchange_consume(exchange *current, size_t size) {
    body_consume(&current->reply->body, size);
    current->bytes_sent += size;
}

/* Whether the request's body would pass its limit with `size` more bytes. */
bool exchange_body_is_too_large(const exchange *current, size_t size);

/* Counts, logs and frees it, however far it got. */
void exchange_end(exchange *current);
