/* A stream of bytes that its receiver pulls, so that a slow receiver slows the sender and memory
 * stays bounded. Belongs to one worker. */
#pragma once

#include "base/event/loop.h"
#include "base/http/http_message.h"

typedef enum pull_status {
    PULL_READY,
    PULL_WAIT, /* the reader's task will be deferred when there is more */
    PULL_END,
    PULL_FAILED, /* cut short: the receiver must not pass it on as whole */
} pull_status;

typedef struct body body;

typedef struct body_methods {
    pull_status (*peek)(body *self, span *bytes);
    void (*consume)(body *self, size_t size);
} body_methods;

struct body {
    const body_methods *methods;
    loop_task *reader;           /* set by whoever pulls, before pulling; may change, or be NULL */
    const http_fields *trailers; /* NULL, or set by the source before PULL_END */
};

/* On PULL_READY `*bytes` is not empty. It is valid until the next call on this body or the end of
 * the running task, and is offered again until consumed. PULL_END and PULL_FAILED repeat. */
static inline pull_status body_peek(body *source, span *bytes) {
    return source->methods->peek(source, bytes);
}

/* Takes the first `size` of the bytes just peeked at. */
static inline void body_consume(body *source, size_t size) {
    source->methods->consume(source, size);
}

/* For the source: there may be something new to pull. */
static inline void body_wake(body *source) {
    if (source->reader)
        task_defer(source->reader);
}
