/* The reply to a request, pulled by its receiver: any interim heads, the final head, then the
 * body. The origin, the cache and the proxy's own errors are all replies, and one may wrap another.
 * Belongs to one worker; its receiver closes it before the request is freed. */
#pragma once

#include "proxy/message/body.h"

typedef struct http_reply http_reply;

typedef struct reply_methods {
    pull_status (*head)(http_reply *self, http_head **head);
    void (*close)(http_reply *self);
} reply_methods;

struct http_reply {
    const reply_methods *methods;
    body body; /* its `reader` is woken for heads too */

    /* Set with the final head if the proxy made it up, as it does a 502 for a dead origin. */
    bool is_local;

    /* Set with the final head if the next such request can be answered from the cache. Closing the
     * reply then loses nothing, since the cache goes on storing it. */
    bool is_stored;

    /* Set with the final head if the body is read from the store; see proxy/cache/stored_body.h. */
    const struct stored_body *stored;
};

/* PULL_READY or PULL_WAIT; a failure before the final head becomes an error reply. Each head comes
 * once: pull again after an interim one. Hop-by-hop fields are gone, except from a 101 or 426. The
 * receiver may change the head and its array of fields, growing it in the request's arena. A final
 * head lasts until the reply is closed, an interim one until the next pull. */
static inline pull_status reply_head(http_reply *reply, http_head **head) {
    return reply->methods->head(reply, head);
}

enum { REPLY_MOST_INTERIM_HEADS = 32 };

static inline bool reply_head_is_interim(const http_head *head) {
    return head->status < 200 && head->status != 101;
}

/* At any time; whatever was not pulled is abandoned. */
static inline void reply_close(http_reply *reply) {
    reply->methods->close(reply);
}
