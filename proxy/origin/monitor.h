/* Makes an origin, and keeps its servers up to date by following its name and checking their
 * health. Belongs to the main thread. */
#pragma once

#include "proxy/origin/origin.h"

proxy_origin *origin_create(const origin_url *url, const pool_options *options, tls_client *tls,
                            const char *site_name, size_t worker_count);

/* Begins to follow the name and check health. Does nothing the second time. */
void origin_start(proxy_origin *origin, event_loop *loop);

/* Once no worker has a connection to it. */
void origin_destroy(proxy_origin *origin);

/* The server at an address that a predecessor knew, or NULL. An origin whose name has not been
 * looked up yet uses the address until it has. */
origin_server *origin_recall_server(proxy_origin *origin, const address *at);
