/* One address that the balancer may relay to, and the checks that say whether it should. The pool
 * owns it. Belongs to the main loop. */
#pragma once

#include "balancer/dns_cache.h"
#include "balancer/health_tls.h"
#include "balancer/probe.h"
#include "balancer/routing.h"

/* What a pool's backends share. */
typedef struct backend_context {
    const balancer_options *options;
    dns_cache names;
    health_tls tls;
    loop_task *changed; /* deferred when a check has ended */
} backend_context;

typedef struct backend {
    backend_context *context;
    destination *target;
    const backend_options *row; /* NULL once the config or DNS has dropped it */
    backend_health health;
    int64_t state_since_s; /* since 1970 */
    double load;
    fault problem;         /* why it last failed */
    bool has_new_result;   /* a check has passed; the pool clears this */
    uint64_t next_step_ms; /* the pool's */

    probe check;
    bool must_connect;           /* a worker failed to connect, so the check must connect too */
    size_t health_address_index; /* which address of the health URL's host to call */
} backend;

backend *backend_create(backend_context *context, const address *at);
void backend_destroy(backend *server);

/* Starts a check, unless one is running or the health URL's host is still being looked up. */
void backend_check(backend *server);
