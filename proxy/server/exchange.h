/* One client's request and its reply, as every protocol handles them: starting the pipeline, the
 * body limit, the counters and the access log. */
#pragma once

#include "proxy/server/certificate_recheck.h"

typedef struct client_exchange {
    client_connection *conn;
    request *req;
    http_reply *reply; /* NULL until started or refused */
    loop_task *reader;
    recheck_entry recheck;
    span target;     /* as it was sent */
    unsigned status; /* 0 until the final head has been pulled */
    bool sends_body; /* from then on */

    uint64_t bytes_sent, bytes_received;
} client_exchange;

/* Makes a request, and in its arena a zeroed struct of `size` bytes that begins with an exchange.
 * The caller sets `reader`. */
void *exchange_create(client_connection *conn, size_t size);

/* Once the request has its head, and its body if there is one; or at once for a tcp:// site. */
void exchange_start(client_exchange *exchange);

/* Replaces the reply, if there is one, by an error. Only while `status` is 0. */
void exchange_refuse(client_exchange *exchange, refusal reason, const char *cause);

/* As reply_head. */
pull_status exchange_head(client_exchange *exchange, http_head **head);

static inline void exchange_consume(client_exchange *exchange, size_t size) {
    body_consume(&exchange->reply->body, size);
    exchange->bytes_sent += size;
}

/* Whether the request's body would pass its limit with `size` more bytes. */
bool exchange_body_is_too_large(const client_exchange *exchange, size_t size);

/* Counts, logs and frees it, however far it got. */
void exchange_end(client_exchange *exchange);
