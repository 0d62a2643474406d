/* Serves HTTP/2 on a client's connection, through nghttp2. */
#pragma once

#include "proxy/server/client.h"

/* Whether a connection without TLS has begun with HTTP/2's preface (RFC 9113 §3.3), and some site
 * offers HTTP/2. */
bool http2_server_is_wanted(client_connection *conn);

void http2_server_start(client_connection *conn);
