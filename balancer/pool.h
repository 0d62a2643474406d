/* The balancer's backends: follows the config and DNS, runs the checks, keeps the bucket plan in
 * step with their results, and publishes it to the workers. Belongs to the main loop. */
#pragma once

#include "balancer/backend.h"

typedef struct backend_pool {
    backend_context context;
    routing *shared;
    relay_settings settings;

    /* In the config's order, then any that were dropped but keep serving until their replacements
     * pass a check. */
    backend *backends[2 * BACKEND_LIMIT];
    size_t count;
    bucket_plan plan;

    loop_task changed, addresses_changed, suspicion;
    loop_timer next_round;
    loop_timer start_window; /* while it runs, backends that pass count as starting together */
    loop_task *settled;
    bool is_outage_logged;
} backend_pool;

/* `settled` is deferred once, when the first checks have ended. Follow with backend_pool_configure.
 */
void backend_pool_open(backend_pool *pool, routing *shared, loop_task *settled);

/* `options` must last until the next call. Backends that stay keep their state and their ramp. */
void backend_pool_configure(backend_pool *pool, const balancer_options *options,
                            const relay_settings *settings);

/* Brings the plan and the workers up to date with the checks that have ended. This happens by
 * itself a moment later; a report calls it so as never to show a state that is not yet in force. */
void backend_pool_update(backend_pool *pool);

/* The same, after giving each member of the plan the weight that the config has for it. */
void backend_pool_reweigh(backend_pool *pool);

/* After the workers have ended. */
void backend_pool_close(backend_pool *pool);
