/* Starts a proxy, watches over it from the main thread, and stops it. */
#include "proxy/proxy.h"

#include "admin/farm_routes.h"
#include "base/core/memory.h"
#include "base/core/version.h"
#include "base/telemetry/metrics.h"
#include "proxy/handover.h"
#include "proxy/http3_ports.h"
#include "proxy/peers/listener.h"
#include "proxy/reload.h"
#include "proxy/reports.h"

#include <stdio.h>

enum {
    READY_POLL_MS = 10,
    /* Until it is ready, a proxy resumes no older session and may know of no purge. That usually
     * takes a moment, so the first clients wait for it; but not for a farm that is down. */
    LONGEST_START_WAIT_MS = 1000,
};

typedef struct proxy {
    proxy_process process;
    const char *config_path;
    farm_routes *routes;
    reloader *reloading;
    proxy_reports *reports;
    admin_health health;
    bool has_admin_endpoint, is_retired;
    loop_timer tick, start_wait, drain_delay;
    loop_task worker_ended;
} proxy;

static admin_health proxy_health(void *context) {
    return ((proxy *)context)->health;
}

static void proxy_set_worker_phase(const proxy *self, worker_phase phase) {
    for (size_t i = 0; i < self->process.worker_count; i++)
        worker_set_phase(self->process.workers[i], phase);
    quic_service_serve(self->process.parts.quic);
    if (phase == WORKER_FINISH)
        quic_service_finish(self->process.parts.quic);
}

static void proxy_begin_serving(loop_timer *start_wait) {
    const proxy *self = CONTAINER_OF(start_wait, proxy, start_wait);
    timer_stop(start_wait);
    acme_service_catch_up(self->process.acme);
    proxy_set_worker_phase(self, WORKER_SERVE);
}

static void proxy_drain(void *context) {
    proxy *self = context;
    if (self->health.phase == ADMIN_DRAINING || self->is_retired)
        return;
    const settings *current = self->process.current;
    bool may_be_watched = self->has_admin_endpoint && self->health.phase == ADMIN_READY;
    self->health.phase = ADMIN_DRAINING;
    service_stopping(self->process.service);
    log_info("draining");
    acme_service_drain(self->process.acme);
    if (self->process.parts.peers)
        peer_directory_leave(self->process.parts.peers);
    timer_stop(&self->start_wait);
    proxy_set_worker_phase(self, WORKER_DRAIN);
    timer_set(&self->drain_delay, may_be_watched ? current->proxy.drain_delay_ms : 0);
}

/* The node as a whole stays ready, and says so to a check that still reaches this process. */
static void proxy_retire(void *context) {
    proxy *self = context;
    self->is_retired = true;
    admin_retire(self->process.endpoint);
    acme_service_drain(self->process.acme);
    if (self->process.parts.peers)
        peer_directory_leave(self->process.parts.peers);
    proxy_set_worker_phase(self, WORKER_FINISH);
}

static void proxy_stop_accepting(loop_timer *delay) {
    proxy_set_worker_phase(CONTAINER_OF(delay, proxy, drain_delay), WORKER_FINISH);
}

static void proxy_note_worker_ended(loop_task *ended) {
    const proxy *self = CONTAINER_OF(ended, proxy, worker_ended);
    for (size_t i = 0; i < self->process.worker_count; i++)
        if (!self->process.workers[i]->has_ended)
            return;
    loop_stop(self->process.loop);
}

static void proxy_reload(void *context) {
    reloader_request(((proxy *)context)->reloading);
}

static void proxy_reopen_logs(void *context) {
    log_files_reopen(&((proxy *)context)->process.logs, true);
}

static void proxy_announce_ready(proxy *self) {
    const settings *current = self->process.current;
    buffer addresses = {0};
    for (size_t i = 0; i < current->proxy.server.listeners.count; i++) {
        const listener_options *listener = &current->proxy.server.listeners.items[i];
        buffer_printf(&addresses, " %s://%s", listener->tls ? "https" : "http",
                      address_format(&listener->at).text);
    }
    log_info("proxy %s is ready on%s", current->node.name, buffer_text(&addresses));
    buffer_free(&addresses);
    proxy_begin_serving(&self->start_wait);
    self->health.phase = ADMIN_READY;
    service_ready(self->process.service);
}

/* Connections from peers, for one, are dropped until a worker has started. */
static bool workers_have_started(const proxy_process *process) {
    for (size_t i = 0; i < process->worker_count; i++)
        if (!process->workers[i]->has_started)
            return false;
    return true;
}

static void proxy_tick(loop_timer *tick) {
    proxy *self = CONTAINER_OF(tick, proxy, tick);
    proxy_process *process = &self->process;
    const proxy_parts *parts = &process->parts;
    if (self->health.phase == ADMIN_STARTING && workers_have_started(process) &&
        dcache_is_ready(parts->dcache) && tls_service_is_ready(parts->tls) &&
        (!parts->peers || peer_directory_join(parts->peers)))
        proxy_announce_ready(self);

    double load_sum = 0;
    for (size_t i = 0; i < process->worker_count; i++)
        load_sum += worker_sample_load(process->workers[i], loop_now_us(process->loop));
    self->health.load = load_sum / (double)process->worker_count;
    process_collect_settings(process);
    quic_service_check_predecessors(parts->quic);
    if (!self->is_retired)
        quic_service_bind_awaited(parts->quic);
    timer_set(tick, self->health.phase == ADMIN_STARTING ? READY_POLL_MS : LOAD_METER_PERIOD_MS);
}

static void proxy_open_peers(proxy_process *process, const settings *first) {
    const farm_options *farm = &first->farm;
    if (!first->proxy.store.enabled || !first->proxy.store.peers || !farm->enabled)
        return;
    proxy_parts *parts = &process->parts;
    buffer identity = {0};
    buffer_printf(&identity, "%s %s", first->node.name,
                  address_format(&first->proxy.server.listeners.items[0].at).text);
    if (address_is_set(&farm->advertise))
        buffer_printf(&identity, " %s", address_format(&farm->advertise).text);
    parts->peers = peer_directory_create(process->loop, parts->dcache, buffer_span(&identity));
    parts->peer_connections = peer_listener_open(process->loop, parts->dcache, farm, parts->peers);
    buffer_free(&identity);
}

/* Opens what needs privileges, drops them, and only then opens the cache's files, so that they
 * belong to the unprivileged user. */
static bool proxy_open_parts(proxy *self, settings *first, fault *why) {
    proxy_process *process = &self->process;
    proxy_parts *parts = &process->parts;
    const admin_role role = {.role = "proxy",
                             .node_name = first->node.name,
                             .metric_groups = METRICS_PROXY | METRICS_FARM,
                             .service = process->service,
                             .health = proxy_health,
                             .drain = proxy_drain,
                             .context = self};
    self->has_admin_endpoint = first->admin.listen.host[0] != '\0';
    process->endpoint = admin_open(process->loop, &first->admin, &role, why);
    if (process->endpoint)
        parts->dcache = dcache_open(&first->farm, first->node.name, FARM_PROXY, why);
    if (!parts->dcache)
        return false;
    parts->quic = http3_service_create(first, parts->dcache);
    if (!quic_service_join_upgrades(parts->quic, process->service, why) ||
        !http3_ports_reserve(parts->quic, first, why) ||
        settings_open_logs(first, &process->logs, why) != NULL ||
        !service_drop_privileges(&first->node, why))
        return false;
    proxy_open_peers(process,
                     first); /* before the next step, in which a successor joins the farm */
    if (!handover_take_records(process, first, why))
        return false;
    parts->tls = tls_service_create(process->loop, parts->dcache, &first->proxy.sessions);
    parts->staging = staging_area_create();
    parts->rate_limits =
        rate_limiter_create(parts->dcache, first->proxy.server.limits.rate_memory_bytes);
    tls_managed *managed = tls_service_managed(parts->tls);
    process->stapler = ocsp_stapler_create(process->loop, managed);
    process->acme =
        acme_service_create(process->loop, parts->dcache, !first->farm.enabled, managed);
    return acme_service_configure(process->acme, first->acme, why) &&
           handover_take_cache(process, first, why);
}

/* Takes over `first` if it succeeds. */
static bool proxy_start(proxy *self, settings *first, fault *why) {
    proxy_process *process = &self->process;
    bound_listeners bound;
    if (!bound_listeners_bind(&bound, first, NULL, why))
        return false;
    if (!proxy_open_parts(self, first, why)) {
        bound_listeners_discard(&bound);
        return false;
    }
    process->worker_count = first->node.workers;
    process->workers = memory_zeroed(process->worker_count, sizeof(worker *));
    for (size_t i = 0; i < process->worker_count; i++)
        process->workers[i] = worker_create(i, &process->parts, &self->worker_ended);
    process_adopt_settings(process, first, &bound);
    quic_service_commit(process->parts.quic);
    handover_take_counts(process);

    self->routes = farm_routes_add(process->endpoint, process->loop, process->parts.dcache);
    self->reloading = reloader_start(process, self->config_path);
    self->reports = proxy_reports_start(process);
    if (!service_is_successor(process->service))
        dcache_start(process->parts.dcache);
    for (size_t i = 0; i < process->worker_count; i++)
        worker_start(process->workers[i]);
    log_info("tlsfarm " TLSFARM_VERSION " started with %zu worker%s", process->worker_count,
             process->worker_count == 1 ? "" : "s");
    timer_set(&self->tick, 0);
    timer_set(&self->start_wait, LONGEST_START_WAIT_MS);
    return true;
}

/* Undoes whatever part of the start was done. */
static void proxy_close(proxy *self) {
    proxy_process *process = &self->process;
    proxy_parts *parts = &process->parts;
    service_finish_upgrade(process->service);
    admin_finish_calls(process->endpoint);
    for (size_t i = 0; i < process->worker_count; i++)
        worker_join(process->workers[i]);
    reloader_stop(self->reloading);
    acme_service_free(process->acme);
    ocsp_stapler_free(process->stapler);
    farm_routes_close(self->routes);
    admin_close(process->endpoint);
    if (parts->peers) {
        peer_listener_close(parts->peer_connections);
        peer_directory_destroy(parts->peers);
    }
    cache_offer_withdraw(process->cache_offer);
    proxy_reports_stop(self->reports);
    cache_close(parts->cache);
    if (parts->tls) {
        tls_service_free(parts->tls);
        staging_area_destroy(parts->staging);
    }
    rate_limiter_destroy(parts->rate_limits);
    dcache_close(parts->dcache);
    for (size_t i = 0; i < process->worker_count; i++)
        worker_destroy(process->workers[i]);
    free(process->workers);
    quic_service_destroy(parts->quic);
    admission_free(&parts->limiter);
    process_collect_settings(process);
    log_files_close(&process->logs);
    site_traffic_free(&process->site_traffic);
    task_cancel(&self->worker_ended);
    timer_stop(&self->tick);
}

static exit_status proxy_serve(proxy *self, settings *first) {
    event_loop *loop = self->process.loop;
    list_init(&self->process.retired);
    admission_init(&self->process.parts.limiter);
    timer_init(&self->tick, loop, proxy_tick);
    timer_init(&self->start_wait, loop, proxy_begin_serving);
    timer_init(&self->drain_delay, loop, proxy_stop_accepting);
    task_init(&self->worker_ended, loop, proxy_note_worker_ended);
    const service_hooks hooks = {"proxy",     proxy_reload, proxy_reopen_logs,
                                 proxy_drain, proxy_retire, self};
    service *running = self->process.service = service_begin(loop, &first->node, &hooks);

    fault why;
    bool started = proxy_start(self, first, &why);
    if (started)
        loop_run(loop);
    else
        service_fail(running, &why);
    proxy_close(self);
    if (started)
        log_info("stopped");
    service_end(running);
    return started ? EXIT_DONE : EXIT_FAILED;
}

static settings *load_whole(config *file, origin_registry *origins) {
    settings *loaded = settings_load(file);
    if (config_ok(file))
        settings_attach_origins(loaded, origins, NULL);
    return loaded;
}

exit_status proxy_run(const proxy_source *source) {
    service_prepare();
    proxy self = {.process.loop = loop_create(), .config_path = source->path};
    config *file =
        source->path ? config_open(source->path) : config_from_text(source->name, source->text);
    settings *first = load_whole(file, &self.process.origins);
    exit_status status = EXIT_USAGE;
    if (config_ok(file))
        status = proxy_serve(&self, first);
    else
        fputs(config_faults(file), stderr);
    origin_registry_free(&self.process.origins);
    settings_free_with_config(self.process.current ? self.process.current : first);
    loop_destroy(self.process.loop);
    return status;
}

void proxy_check(config *file) {
    origin_registry origins = {0};
    settings_free(load_whole(file, &origins));
    origin_registry_free(&origins);
}
