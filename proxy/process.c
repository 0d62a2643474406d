#include "proxy/process.h"

#include "base/core/block_cache.h"
#include "base/core/free_lists.h"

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

static void collect_site_traffic(proxy_process *process) {
    site_traffic_begin_round(&process->site_traffic);
    if (process->current)
        site_traffic_mark(&process->site_traffic, &process->current->proxy.sites);
    LIST_EACH (link, &process->retired)
        site_traffic_mark(&process->site_traffic, &CONTAINER_OF(link, settings, link)->proxy.sites);
    site_traffic_sweep(&process->site_traffic);
}

/* Frees unused origins, logs and counters, and returns cached memory to the system. Settings are
 * allocated on another thread, so this one would never reuse the blocks that it frees. */
static void release_unused(proxy_process *process) {
    collect_origins(process);
    collect_logs(process);
    collect_site_traffic(process);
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
    site_traffic_attach(&process->site_traffic, &next->proxy.sites, process->worker_count,
                        loop_now_ms(process->loop));
    ocsp_stapler_configure(process->stapler, next->certificates);
    collect_origins(process);
    rate_limiter_configure(process->parts.rate_limits, next->proxy.has_rate_limits);
    bound_listeners_hand_over(bound, process->workers);
    for (size_t i = 0; i < process->worker_count; i++)
        worker_offer_settings(process->workers[i], next);
}
