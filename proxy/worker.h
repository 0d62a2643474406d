/* A thread that serves connections on a loop of its own. It makes each part's context, and hands it
 * to that part. The main thread creates, steers and joins it with the calls below. */
#pragma once

#include "base/telemetry/load_meter.h"
#include "proxy/compress/compressor.h"
#include "proxy/quic/service.h"
#include "proxy/ratelimit/limiter.h"
#include "proxy/server/certificate_recheck.h"
#include "proxy/server/http3_listener.h"
#include "proxy/server/listeners.h"
#include "proxy/settings.h"

/* What all workers share. It outlives them, and reloads. */
typedef struct proxy_parts {
    dcache *dcache;
    tls_service *tls;
    quic_service *quic;
    cache *cache;
    staging_area *staging;
    compression_usage compression;
    rate_limiter *rate_limits;
    struct peer_directory *peers; /* these two are NULL without `cache.peers` */
    struct peer_listener *peer_connections;
    admission limiter;
} proxy_parts;

/* The main thread moves a worker through these phases, in this order. It may skip some. */
typedef enum worker_phase { WORKER_WAIT, WORKER_SERVE, WORKER_DRAIN, WORKER_FINISH } worker_phase;

typedef struct worker {
    size_t index;
    event_loop *loop;
    proxy_parts *parts;
    dcache_client *dcache;
    origin_worker origins;
    peer_client *peer_client;
    struct peer_server *peer_server;
    pipeline_contexts pipeline;
    server_context server;
    listener_set listeners;
    http3_listener *http3;
    certificate_recheck recheck;
    loop_timer key_check, finish_poll;
    uint64_t finish_by_ms, end_event_streams_ms;

    /* Shared with the main thread. */
    pthread_t thread;
    loop_task update; /* posted when the phase or the settings change */
    _Atomic worker_phase phase;
    _Atomic double load; /* the smoothed busy share, 0 to 1 */
    atomic_bool has_started, has_ended;
    loop_task *ended;

    load_meter meter; /* the main thread's */
} worker;

/* `ended` is posted when the thread is about to end. */
worker *worker_create(size_t index, proxy_parts *parts, loop_task *ended);

/* Every connection and request that begins after this call uses `next`. Add its new sockets to
 * `listeners` first. */
void worker_offer_settings(worker *self, settings *next);

/* After the first settings. */
void worker_start(worker *self);

/* Until it is told to serve, a worker leaves connections waiting in the kernel. A draining worker
 * still accepts, but asks clients to leave. One told to finish stops accepting, and ends when its
 * clients have left or `drain_timeout` is over. */
void worker_set_phase(worker *self, worker_phase phase);

/* Updates the load, and returns it. */
double worker_sample_load(worker *self, uint64_t now_us);

/* Workers post to each other's loops, so join all that were started before destroying any. */
void worker_join(worker *self);
void worker_destroy(worker *self);

/* What the thread does before and after running its loop, TLS aside; a test that runs the loop
 * itself calls them instead. The second closes every connection. */
void worker_open_pipeline(worker *self);
void worker_close_pipeline(worker *self);
