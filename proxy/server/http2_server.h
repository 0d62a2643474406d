/* Serves HTTP/2 on a client's connection, through nghttp2. */
#pragma once

#include "proxy/server/client.h"

void http2_server_start(client_connection *conn);
