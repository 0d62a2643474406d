/* The TLS client of `https://` health checks, which follows renewals of its files. Belongs to the
 * main loop. All zero has no client. */
#pragma once

#include "balancer/options.h"

typedef struct health_tls {
    tls_client *client; /* NULL unless some health URL is https:// */
    uint64_t tried_stamp;
} health_tls;

/* Takes up the client that was loaded with the config. */
void health_tls_configure(health_tls *self, const balancer_options *options);

/* Looks at the files, which blocks, and reads them again if they have changed. Files that are
 * refused are logged, and the old ones stay in use. */
void health_tls_renew(health_tls *self, const balancer_options *options);
void health_tls_close(health_tls *self);
