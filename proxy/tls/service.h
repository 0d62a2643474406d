/* The process's TLS sessions, kept in the record cache. It outlives reloads. */
#pragma once

#include "dcache/dcache.h"
#include "proxy/tls/managed.h"
#include "proxy/tls/options.h"

/* Belongs to the thread of `loop`, where ticket keys are rotated. `records` must outlive it. */
typedef struct tls_service tls_service;

tls_service *tls_service_create(event_loop *loop, dcache *records,
                                const tls_session_options *options);

/* After a reload, and after dcache_reload. */
void tls_service_configure(tls_service *service, const tls_session_options *options);

/* False until `tickets` mode has its first key; until then sessions go to the cache. Any thread. */
bool tls_service_is_ready(const tls_service *service);

/* Where its handshakes find the certificates and staples that do not come from files. */
tls_managed *tls_service_managed(const tls_service *service);

/* After every worker's share is freed. */
void tls_service_free(tls_service *service);

/* One worker's share of the service: made, used and freed on that worker's thread. It must outlive
 * the connections made with it, and `records`, that worker's own client, must outlive it. */
typedef struct tls_worker tls_worker;

tls_worker *tls_worker_create(tls_service *service, dcache_client *records);
void tls_worker_free(tls_worker *worker);

/* Takes up a new farm key or ticket key, as each handshake does. Costs one load if there is none.
 */
void tls_worker_refresh(tls_worker *worker);

/* Totals since the start, for the status page. */
typedef struct tls_totals {
    uint64_t full, resumed;
    uint64_t not_resumed; /* of the full handshakes, those that offered a session */
    uint64_t failed;
    uint64_t limited;  /* of the failed, those over the rate limit */
    uint64_t rejected; /* of the failed, those that the client ended with an alert */
} tls_totals;

tls_totals tls_totals_read(void);
