/* A worker's HTTP/2 connections to origins, which the requests of all its clients share. */
#pragma once

#include "proxy/origin/connection.h"
#include "proxy/origin/http2_client_stream.h"

/* Puts the stream on the oldest connection to `server` that has room, or on a new one. False, with
 * errno set, if none could be opened. */
MUST_USE bool http2_pool_add(origin_worker *worker, origin_server *server,
                             const pool_options *options, request *req,
                             http2_client_stream *stream);

/* Once the worker has no request left. */
void http2_pool_close(origin_worker *worker);
