/* A request that a target puts through a worker's pipeline, and whose reply it pulls as a server
 * would. What it pulls must keep the contracts of reply.h and body.h. */
#pragma once

#include "proxy/worker.h"

typedef struct pulled_request {
    request *req; /* NULL once closed */
    http_reply *reply;
    loop_task reader;
    body upload;
    size_t unsent_bytes;
    bool is_stalled; /* pulls nothing for now */

    http_head *head;    /* the final one, once it has come */
    pull_status ending; /* PULL_WAIT until the body has ended or failed */
    buffer content;
} pulled_request;

/* `head` is copied. With `upload_bytes` the request has a body of that size. */
void pulled_request_start(pulled_request *self, worker *serving, const http_head *head,
                          size_t upload_bytes);
void pulled_request_set_stalled(pulled_request *self, bool is_stalled);

/* Whether it has ended, and with all of a body. */
bool pulled_request_has_whole_body(const pulled_request *self);

/* May be repeated. */
void pulled_request_close(pulled_request *self);
