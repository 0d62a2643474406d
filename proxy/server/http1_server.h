/* Serves HTTP/1.0 and HTTP/1.1 on a client's connection, one request after another. Between
 * requests it holds no memory. */
#pragma once

#include "proxy/server/client.h"

void http1_server_start(client_connection *conn);
