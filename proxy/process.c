#include "proxy/process.h"

#include "base/core/block_cache.h"
#include "base/core/free_lists.h"
#include "base/telemetry/metrics.h"
#include "proxy/certificate_report.h"
#include "proxy/peers/directory.h"

#include <malloc.h>

static void mark_current(void *context, proxy_origin *origin) {
    proxy_process *process = context;
    origin_registry_mark(&process->origins, origin, true);
    origin_start(origin, process->loop);
}

static void mark_retired(void *context, proxy_origin *origin) {
    origin_registry_mark(&((proxy_process *)context)->origins, origin, false);
}

static void collect_logs(proxy_process *process) {
    log_files_begin_round(&process->logs);
    if (process->current)
        settings_mark_logs(process->current, &process->logs);
    LIST_EACH (link, &process->retired)
        settings_mark_logs(CONTAINER_OF(link, settings, link), &process->logs);
    log_files_sweep(&process->logs);
}

static void collect_origins(proxy_process *process) {
    origin_registry_begin_round(&process->origins);
    if (process->current)
        settings_each_origin(process->current, mark_current, process);
    LIST_EACH (link, &process->retired)
        settings_each_origin(CONTAINER_OF(link, settings, link), mark_retired, process);
    origin_registry_sweep(&process->origins);
}

/* Frees unused origins and logs, and returns cached memory to the system. Settings are allocated on
 * another thread, so this one would never reuse the blocks that it frees. */
static void release_unused(proxy_process *process) {
    collect_origins(process);
    collect_logs(process);
    free_lists_release();
    block_cache_release();
    malloc_trim(0);
}

void process_discard_settings(proxy_process *process, settings *refused) {
    settings_free_with_config(refused);
    release_unused(process);
}

void process_collect_settings(proxy_process *process) {
    bool freed_any = false;
    LIST_EACH (link, &process->retired) {
        settings *old = CONTAINER_OF(link, settings, link);
        if (old->serving.holders > 0)
            continue;
        list_remove(link);
        settings_free_with_config(old);
        freed_any = true;
    }
    if (freed_any)
        release_unused(process);
}

void process_adopt_settings(proxy_process *process, settings *next, bound_listeners *bound) {
    if (process->current)
        list_push_back(&process->retired, &process->current->link);
    process->current = next;
    ocsp_stapler_configure(process->stapler, next->certificates);
    collect_origins(process);
    rate_limiter_configure(process->parts.rate_limits, next->proxy.has_rate_limits);
    bound_listeners_hand_over(bound, process->workers);
    for (size_t i = 0; i < process->worker_count; i++)
        worker_offer_settings(process->workers[i], next);
}

static certificate_sources certificate_sources_of(const proxy_process *process) {
    return (certificate_sources){process->current->certificates, process->stapler, process->acme};
}

static void report_status(void *context, json_t *status) {
    const proxy_process *process = context;
    tls_totals totals = tls_totals_read();
    json_object_set_new(status, "connections",
                        json_integer((json_int_t)process->parts.limiter.connections));
    json_object_set_new(status, "handshakes",
                        json_pack("{s:I, s:I, s:I, s:I}", "full", (json_int_t)totals.full,
                                  "resumed", (json_int_t)totals.resumed, "not_resumed",
                                  (json_int_t)totals.not_resumed, "failed",
                                  (json_int_t)totals.failed));
    json_object_set_new(status, "cache", cache_status(process->parts.cache));
    json_object_set_new(status, "origins",
                        origin_registry_status(&process->origins, loop_now_ms(process->loop)));
    certificate_sources sources = certificate_sources_of(process);
    json_object_set_new(status, "certificates", certificate_report_status(&sources));
}

static peer_counts count_peers(const proxy_process *process) {
    return process->parts.peers ? peer_directory_count(process->parts.peers) : (peer_counts){0};
}

static void report_metrics(void *context, buffer *out) {
    const proxy_process *process = context;
    metrics_write_gauge(out, "tlsfarm_connections_open", "Client connections now open.",
                        (double)process->parts.limiter.connections);
    metrics_write_gauge(
        out, "tlsfarm_renewals_held_back",
        "Certificates, client policies, pools and user lists whose renewed files were refused.",
        (double)process->current->refused_renewals);
    cache_write_metrics(process->parts.cache, out);
    peer_counts peers = count_peers(process);
    metrics_write_gauge(out, "tlsfarm_cache_peers", "Other proxies that a miss may ask.",
                        (double)peers.up);
    metrics_write_gauge(out, "tlsfarm_cache_peers_down",
                        "Proxies that offer their cache, but have failed to answer this one.",
                        (double)peers.down);
    origin_registry_write_metrics(&process->origins, out, loop_now_ms(process->loop));
    certificate_sources sources = certificate_sources_of(process);
    certificate_report_metrics(&sources, out);
}

void process_add_reports(proxy_process *process) {
    admin_add_reporter(process->endpoint,
                       &(admin_reporter){report_status, report_metrics, process});
}
