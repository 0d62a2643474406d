/* One try: a request sent to one server, and its reply. Each protocol that origins speak implements
 * this interface; fetch.c chooses the server and decides what follows a failure. An exchange lies
 * in its request's arena, and belongs to that request's worker. */
#pragma once

#include "proxy/origin/body_replay.h"
#include "proxy/origin/connection.h"
#include "proxy/origin/retry.h"
#include "proxy/origin/upstream.h"

typedef struct origin_exchange origin_exchange;

/* An origin that ignores Expect: 100-continue gets this long before we send the 100 for it. */
enum { CONTINUE_WAIT_MS = 500 };

typedef enum continue_state { CONTINUE_NOT_OWED, CONTINUE_AWAITED, CONTINUE_DUE } continue_state;

/* Copied when the exchange starts. */
typedef struct exchange_plan {
    origin_worker *worker;
    const upstream *upstream;
    origin_server *server;
    request *req;
    body *reply_body; /* the exchange wakes its reader for heads and bytes, and sets its trailers */
    body_replay *replay; /* all zero at first, and shared by the tries that need one */
    bool needs_new_connection;
} exchange_plan;

typedef struct origin_exchange_methods {
    /* As reply_head, but gives PULL_FAILED if there will be no final head. The exchange has then
     * let go of its connection, and `failure` says what happened. */
    pull_status (*head)(origin_exchange *self, http_head **head);

    /* As a body's, after the final head. */
    pull_status (*peek)(origin_exchange *self, span *bytes);
    void (*consume)(origin_exchange *self, size_t size);

    /* Once, at any time. */
    void (*close)(origin_exchange *self);
} origin_exchange_methods;

struct origin_exchange {
    const origin_exchange_methods *methods;
    try_failure failure;
};
