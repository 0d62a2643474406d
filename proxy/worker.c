#include "proxy/worker.h"

#include "base/core/memory.h"
#include "base/net/shared_fds.h"
#include "base/system/thread.h"
#include "proxy/origin/http2_pool.h"
#include "proxy/peers/client.h"
#include "proxy/pipeline/pipeline.h"
#include "proxy/server/event_streams.h"
#include "proxy/server/peer_requests.h"

enum { FINISH_POLL_MS = 10, KEY_CHECK_MS = 1000 };

static void worker_poll_finish(loop_timer *poll) {
    worker *self = CONTAINER_OF(poll, worker, finish_poll);
    if (loop_now_ms(self->loop) >= self->end_event_streams_ms)
        event_streams_cut_short(&self->server);
    bool is_busy = peer_server_wind_down(self->peer_server) ||
                   !list_is_empty(&self->server.clients) || http3_listener_is_busy(self->http3) ||
                   prefetcher_is_busy(self->pipeline.prefetcher) ||
                   cache_worker_wind_down(self->pipeline.cache);
    if (is_busy && loop_now_ms(self->loop) < self->finish_by_ms)
        timer_set(poll, FINISH_POLL_MS);
    else
        loop_stop(self->loop);
}

static void worker_begin_finish(worker *self) {
    const settings *current =
        CONTAINER_OF(server_settings_of(server_generation_now(&self->server)), settings, serving);
    self->finish_by_ms = loop_now_ms(self->loop) + current->node.drain_timeout_ms;
    /* With a successor in place, nobody is waiting for this process to exit. */
    self->end_event_streams_ms =
        socket_turn_now() == TURN_OVER
            ? UINT64_MAX
            : loop_now_ms(self->loop) + current->proxy.drain_event_streams_ms;
    timer_set(&self->finish_poll, 0);
}

static void worker_update(loop_task *update) {
    worker *self = CONTAINER_OF(update, worker, update);
    worker_phase phase = self->phase;
    if (phase >= WORKER_DRAIN && !self->server.is_draining) {
        prefetcher_drain(self->pipeline.prefetcher);
        clients_drain(&self->server);
    }
    if (phase >= WORKER_SERVE)
        listeners_follow_settings(&self->listeners);
    if (phase == WORKER_FINISH)
        listeners_close(&self->listeners);
    if (phase == WORKER_FINISH && self->finish_by_ms == 0)
        worker_begin_finish(self);
}

/* Otherwise a worker that gets no handshakes would keep an old ticket key for ever. */
static void worker_check_keys(loop_timer *check) {
    tls_worker_refresh(CONTAINER_OF(check, worker, key_check)->server.tls);
    timer_set(check, KEY_CHECK_MS);
}

static void worker_open_peers(worker *self) {
    const proxy_parts *parts = self->parts;
    self->peer_client = peer_client_create(parts->peers, self->loop);
    cache_worker_use_peers(self->pipeline.cache, self->peer_client);
    self->peer_server = peer_server_create(parts->peers, parts->peer_connections, self->loop,
                                           peer_requests_handler(&self->server));
}

void worker_open_pipeline(worker *self) {
    pipeline_contexts *contexts = &self->pipeline;
    contexts->records = self->parts->dcache;
    contexts->origins = &self->origins;
    contexts->passwords = password_checker_create(self->loop);
    contexts->cache =
        cache_worker_create(self->parts->cache, self->loop, &self->origins, self->dcache);
    contexts->prefetcher = prefetcher_create(self->parts->staging, contexts->cache, self->loop,
                                             pipeline_prefetch_sender(contexts), &self->load);
    contexts->compressor =
        compressor_create(&self->parts->compression, cache_store(self->parts->cache), self->loop);
    contexts->rate_limits = rate_worker_create(self->parts->rate_limits, self->dcache, self->loop);
    if (self->parts->peers)
        worker_open_peers(self);
}

void worker_close_pipeline(worker *self) {
    clients_close(&self->server);
    peer_server_destroy(self->peer_server);
    prefetcher_destroy(self->pipeline.prefetcher);
    compressor_destroy(self->pipeline.compressor);
    rate_worker_destroy(self->pipeline.rate_limits);
    cache_worker_destroy(self->pipeline.cache);
    peer_client_destroy(self->peer_client);
    password_checker_destroy(self->pipeline.passwords);
    origin_worker_close_idle(&self->origins);
    http2_pool_close(&self->origins);
}

static void *worker_run(void *argument) {
    worker *self = argument;
    self->dcache = dcache_client_open(self->parts->dcache, self->loop);
    self->server.tls = tls_worker_create(self->parts->tls, self->dcache);
    worker_open_pipeline(self);
    self->http3 = http3_listener_open(&self->server, self->parts->quic, self->index);
    timer_set(&self->key_check, KEY_CHECK_MS);
    self->has_started = true;

    loop_run(self->loop);

    worker_close_pipeline(self);
    http3_listener_close(self->http3);
    tls_worker_free(self->server.tls);
    dcache_client_close(self->dcache);
    self->has_ended = true;
    task_post(self->ended);
    return NULL;
}

worker *worker_create(size_t index, proxy_parts *parts, loop_task *ended) {
    worker *self = NEW(worker);
    self->loop = loop_create();
    self->index = index;
    self->parts = parts;
    self->ended = ended;
    self->server = (server_context){
        .loop = self->loop, .admission = &parts->limiter, .pipeline = &self->pipeline};
    self->server.worker_index = index;
    list_init(&self->server.clients);
    list_init(&self->server.event_streams);
    listeners_init(&self->listeners, &self->server);
    recheck_start(&self->recheck, &self->server);
    origin_worker_init(&self->origins, index);
    task_init(&self->update, self->loop, worker_update);
    timer_init(&self->finish_poll, self->loop, worker_poll_finish);
    timer_init(&self->key_check, self->loop, worker_check_keys);
    return self;
}

void worker_offer_settings(worker *self, settings *next) {
    listeners_discard_unopened(&self->listeners, &next->proxy.server);
    server_context_offer(&self->server, &next->serving);
    task_post(&self->update);
}

void worker_start(worker *self) {
    self->thread = thread_start("worker", worker_run, self);
}

void worker_set_phase(worker *self, worker_phase phase) {
    self->phase = phase;
    task_post(&self->update);
}

double worker_sample_load(worker *self, uint64_t now_us) {
    load_meter_sample(&self->meter, loop_busy_us(self->loop), now_us);
    self->load = self->meter.share;
    return self->meter.share;
}

void worker_join(worker *self) {
    pthread_join(self->thread, NULL);
}

void worker_destroy(worker *self) {
    listeners_discard_unopened(&self->listeners, NULL);
    server_context_release(&self->server);
    recheck_stop(&self->recheck);
    loop_destroy(self->loop);
    free(self);
}
