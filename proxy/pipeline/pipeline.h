/* Runs a request through the table of steps, and its reply through the table of filters. Belongs to
 * the request's worker. */
#pragma once

#include "proxy/pipeline/tables.h"

/* Runs the steps as far as they go without waiting. The result is never NULL, and lies in the
 * request's arena. Its body's reader is `reader`, and must not be changed. Closing it cancels a
 * step that waits. `set` is of the request's own settings. */
http_reply *pipeline_start(const pipeline_contexts *contexts, const site_set *set, request *req,
                           loop_task *reader);

/* For an error that a server finds itself, such as a body that stalls: runs no step, but passes the
 * error through the filters of whatever site and route the request has. */
http_reply *pipeline_refuse(const pipeline_contexts *contexts, const site_set *set, request *req,
                            refusal reason, const char *cause);

/* How prefetch sends its requests, which take the same steps as a client's. Their replies meet the
 * filters later, when a client takes them. */
prefetch_sender pipeline_prefetch_sender(const pipeline_contexts *contexts);
