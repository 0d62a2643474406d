/* What the client connections of one worker share, and the settings that they are served under.
 * Belongs to that worker, except where marked. */
#pragma once

#include "proxy/pipeline/tables.h"
#include "proxy/server/admission.h"
#include "proxy/server/coalescing.h"
#include "proxy/server/options.h"
#include "proxy/tls/service.h"

/* The servers' view of one reading of the config. Every worker reads the same one. */
typedef struct server_settings {
    const server_options *options;
    site_set sites;
    atomic_size_t holders; /* workers that use it; at 0 the main thread may free it */
} server_settings;

/* One worker's hold on such settings. */
typedef struct server_generation {
    generation counted;
    server_settings *settings;
} server_generation;

typedef struct server_context {
    event_loop *loop;
    size_t worker_index;
    admission *admission;
    tls_worker *tls;
    const pipeline_contexts *pipeline;
    struct certificate_recheck *recheck;
    date_cache dates;
    coalescing coalescing;
    list clients, event_streams;
    bool is_draining;

    generation *current;
    server_settings *_Atomic offered; /* by the main thread */
    loop_task *settings_changed;      /* deferred whenever `current` has changed */
} server_context;

/* From the main thread. Every connection and request that begins afterwards uses `next`. */
void server_context_offer(server_context *server, server_settings *next);

/* The newest settings, which the worker takes up here if it has not yet. */
generation *server_generation_now(server_context *server);

/* Lets go of its settings. */
void server_context_release(server_context *server);

/* For a generation that server_generation_now gave, as a request's is. */
static inline server_settings *server_settings_of(const generation *held) {
    return CONTAINER_OF(held, server_generation, counted)->settings;
}

static inline const server_options *server_options_now(server_context *server) {
    return server_settings_of(server_generation_now(server))->options;
}

static inline const server_options *request_options(const request *req) {
    return server_settings_of(req->generation)->options;
}
