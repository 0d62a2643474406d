/* What the main thread tells the workers: where each bucket leads, and the relay's settings. A
 * table never changes once it is published; each worker holds the newest that it has seen. */
#pragma once

#include "balancer/bucket_plan.h"
#include "balancer/options.h"
#include "base/event/loop.h"

#include <pthread.h>

/* A backend as all threads share it. It lasts while a table, a relay or the backend holds it. */
typedef struct destination {
    address at;
    backend_id id;
    _Atomic size_t holders;
    _Atomic uint64_t active, connections, connect_failures;
    atomic_bool is_suspect; /* a worker could not connect, and no check has begun since */
} destination;

/* The caller holds the result of each. */
destination *destination_create(const address *at);
destination *destination_hold(destination *target);
void destination_release(destination *target);

/* Its address, or with a `backend_port` above 0 that port of its host. */
address destination_address(const destination *target, uint16_t backend_port);

typedef struct relay_settings {
    bool proxy_protocol;
    balancer_spread spread;
    uint64_t connect_timeout_ms, idle_timeout_ms, half_closed_timeout_ms, max_connections;
} relay_settings;

typedef struct routing_table {
    _Atomic size_t holders;
    relay_settings settings;
    destination *live[BACKEND_LIMIT]; /* each is held */
    size_t live_count;
    uint8_t owners[BUCKET_COUNT]; /* places in `live` */
} routing_table;

/* Both are the same on every balancer. */
uint64_t routing_address_hash(const address *client);
uint8_t routing_bucket(balancer_spread spread, const address *client);

/* The bucket's owner; if that was tried, the owner of a later bucket, so that a failed backend's
 * clients spread over the rest; at last, one that holds no bucket. NULL if all were tried. */
destination *routing_pick(const routing_table *table, uint8_t bucket, const backend_id *tried,
                          size_t tried_count);

/* The same order, among those that `is_fit` accepts. */
typedef bool destination_test(const void *context, const destination *target);
destination *routing_pick_where(const routing_table *table, uint8_t bucket,
                                destination_test *is_fit, const void *context);

/* The state that the main thread and the workers share. The role owns it, and it outlives the
 * workers. */
typedef struct routing {
    pthread_mutex_t lock;
    routing_table *_Atomic newest;
    _Atomic uint64_t connections; /* open, over all workers */
    loop_task *suspicion;         /* posted when a destination becomes suspect */
} routing;

/* Starts with a table that has no backends. */
void routing_init(routing *shared);
void routing_free(routing *shared);

/* Takes over `table`, which comes from NEW. */
void routing_publish(routing *shared, routing_table *table);

/* Swaps `*held`, which may be NULL, for the newest table. Takes no lock if it is that already. */
void routing_refresh(routing *shared, routing_table **held);

/* Accepts NULL. */
void routing_table_release(routing_table *table);
