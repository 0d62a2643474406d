/* A filter changes a reply on its way to the client: it edits the final head, and may wrap the
 * body. proxy/pipeline/tables.c lists the filters in their order, and hands each its options and
 * context. Runs on the request's worker. */
#pragma once

#include "proxy/message/request.h"

typedef struct filter_call {
    request *req;
    const void *options; /* they last as long as the request */
    void *context;       /* the worker's; NULL if the filter's row names none */
    http_head *head;     /* to be changed in place, growing in the request's arena */
    bool is_local;       /* the proxy made the reply up itself */

    /* The reply's `stored`, or NULL once an earlier filter has changed the body. */
    const struct stored_body *stored;
    bool is_observed; /* an earlier filter wants to see the body, though it changes nothing */
} filter_call;

typedef struct body_filter body_filter;

/* A body that is made from another. It lies in the request's arena. */
struct body_filter {
    body body;                        /* the filter sets `methods`, and in time `trailers` */
    void (*close)(body_filter *self); /* called once, however much was pulled */
    bool only_observes;               /* it passes every byte on as it is */

    /* Set by the pipeline. The source wakes the final reader directly. */
    body *source;
    body_filter *inner;
};

typedef struct filter {
    const char *name;

    /* Called once, with the final head. Returns NULL to leave the body as it is. */
    body_filter *(*apply)(const filter_call *call);

    /* Whether these options give the filter anything to do. NULL: it always runs. */
    bool (*is_enabled)(const void *options);
} filter;
