#include "proxy/reload.h"

#include "base/core/memory.h"
#include "base/event/work.h"
#include "base/telemetry/metrics.h"
#include "proxy/http3_ports.h"
#include "proxy/peers/directory.h"

enum {
    MOST_WAITING = 64,
    /* Looking at thousands of files every two seconds would take a tenth of a core. */
    RENEWAL_REST_PER_CERTIFICATE_MS = 3,
    /* Files that were refused are tried again unchanged, since the cause may have lain elsewhere.
     */
    RENEWAL_RETRY_MS = 60000,
};

enum { RELOAD_DONE, RELOAD_REFUSED };
static const char *const result_names[] = {"done", "refused"};
METRIC_COUNTER_BY(reloads, METRICS_PROXY, "tlsfarm_reloads_total",
                  "Reloads, whether asked for or caused by a renewed certificate.", "result",
                  result_names);

typedef struct reload_requests {
    admin_request *requests[MOST_WAITING];
    size_t count;
    bool any; /* also set by a signal, which needs no reply */
} reload_requests;

struct reloader {
    proxy_process *process;
    const char *path;
    reload_requests next,
        served; /* `next` waits for a new reading, since this one may have missed an edit */
    loop_timer renewal_check;
    uint64_t tried_stamp; /* of the TLS files, when they were last read */
    uint64_t retry_at_ms; /* 0 unless some were refused then */

    /* While files are being read, the process keeps its current settings. */
    bool is_reading;
    loop_work reading;
    bool reads_config, is_retry;
    settings *read; /* NULL if no file had changed */
};

static void reloader_read(loop_work *reading) {
    reloader *self = CONTAINER_OF(reading, reloader, reading);
    const settings *running = self->process->current;
    if (self->reads_config) {
        self->read =
            settings_load(self->path ? config_open(self->path) : config_copy(running->file));
    } else {
        uint64_t stamp = tls_files_stamp(&running->files);
        if (self->is_retry || stamp != self->tried_stamp)
            self->read = settings_renew(running);
        self->tried_stamp = stamp;
    }
}

static void reloader_begin(reloader *self) {
    if (self->is_reading)
        return;
    self->served = self->next;
    self->next = (reload_requests){0};
    self->reads_config = self->served.any;
    self->is_retry = self->retry_at_ms > 0 && loop_now_ms(self->process->loop) >= self->retry_at_ms;
    self->is_reading = true;
    self->read = NULL;
    work_start(&self->reading);
}

static void check_unchanged(proxy_process *process, settings *next) {
    const settings *running = process->current;
    config *file = next->file;
    node_options_check_reload(file, &running->node, &next->node);
    const char *store_key = store_options_difference(&running->proxy.store, &next->proxy.store);
    if (store_key)
        config_fault(file, &next->proxy.store,
                     "cache.%s cannot change in a reload; restart the node instead, or upgrade it",
                     store_key);
    const uint64_t *rate_memory = &next->proxy.server.limits.rate_memory_bytes;
    if (*rate_memory != running->proxy.server.limits.rate_memory_bytes)
        config_fault(
            file, rate_memory,
            "rate_limit_memory cannot change in a reload; restart the node instead, or upgrade it");
    admin_check_reload(process->endpoint, file, &next->admin);
    dcache_check_reload(process->parts.dcache, file, &next->farm);
}

/* Everything that can fail comes first. Faults go to the new config. */
static bool apply_reload(proxy_process *process, settings *next) {
    if (config_ok(next->file))
        check_unchanged(process, next);
    if (config_ok(next->file))
        settings_attach_origins(next, &process->origins, NULL);
    if (!config_ok(next->file))
        return false;

    fault why;
    if (!acme_service_check_path(process->acme, next->acme, &why)) {
        config_fault(next->file, &next->proxy.acme, "%s", why.text);
        return false;
    }
    bound_listeners bound;
    if (!bound_listeners_bind(&bound, next, process->current, &why)) {
        config_fault(next->file, &next->proxy.server.listeners, "%s", why.text);
        return false;
    }
    log_files_reopen(&process->logs, false);
    const void *unopened = settings_open_logs(next, &process->logs, &why);
    if (!unopened && !http3_ports_reserve(process->parts.quic, next, &why))
        unopened = &next->proxy.server.listeners;
    if (unopened) {
        config_fault(next->file, unopened, "%s", why.text);
        bound_listeners_discard(&bound);
        return false;
    }
    service_configure(process->service, &next->node);
    admin_reload(process->endpoint, &next->admin);
    dcache_reload(process->parts.dcache);
    if (process->parts.peers)
        peer_directory_reload_keys(process->parts.peers);
    tls_service_configure(process->parts.tls, &next->proxy.sessions);
    if (!acme_service_configure(process->acme, next->acme, &why))
        log_error("%s; a restart may lose certificates", why.text);
    process_adopt_settings(process, next, &bound);
    quic_service_commit(process->parts.quic);
    return true;
}

static bool apply_renewal(proxy_process *process, settings *next) {
    fault why;
    if (!config_ok(next->file) || settings_open_logs(next, &process->logs, &why) != NULL)
        return false;
    settings_attach_origins(next, &process->origins, process->current);
    process_adopt_settings(process, next, &(bound_listeners){0});
    return true;
}

/* `error` is NULL for success. */
static void reply_to_requests(reload_requests *waiting, unsigned status, const char *error) {
    for (size_t i = 0; i < waiting->count; i++) {
        if (error)
            admin_reply_error(waiting->requests[i], status, "%.*s",
                              SPAN_ARG(span_trim(span_of(error))));
        else
            admin_reply_json(waiting->requests[i], status, json_pack("{s:b}", "reloaded", true));
    }
    *waiting = (reload_requests){0};
}

static void reloader_conclude(reloader *self, settings *next) {
    const char *what = self->reads_config ? "reload" : "certificate renewal";
    bool is_applied = (self->reads_config ? apply_reload : apply_renewal)(self->process, next);
    bool is_whole = is_applied && next->refused_renewals == 0;
    metric_add_at(&reloads, is_whole ? RELOAD_DONE : RELOAD_REFUSED, 1);
    if (is_applied || !self->reads_config)
        self->retry_at_ms = is_whole ? 0 : loop_now_ms(self->process->loop) + RENEWAL_RETRY_MS;
    if (is_applied) {
        self->tried_stamp = next->files.listed_stamp;
        log_info("%s done%s", what, is_whole ? "" : ", but for the files that were refused");
        reply_to_requests(&self->served, 200, NULL);
    } else {
        if (self->reads_config)
            admin_refuse_reload(self->process->endpoint, next->file);
        else
            config_log_refusal(next->file, what);
        reply_to_requests(&self->served, 400, config_faults(next->file));
        process_discard_settings(self->process, next);
    }
    process_collect_settings(self->process);
}

static void reloader_schedule(reloader *self) {
    const settings *current = self->process->current;
    uint64_t interval_ms = current->proxy.renewal_check_ms;
    uint64_t rest_ms =
        tls_sites_certificate_count(current->certificates) * RENEWAL_REST_PER_CERTIFICATE_MS;
    if (self->next.any)
        reloader_begin(self);
    else if (interval_ms > 0)
        timer_set(&self->renewal_check, MAX(interval_ms, rest_ms));
    else
        timer_stop(&self->renewal_check);
}

static void reloader_take_reading(loop_work *reading) {
    reloader *self = CONTAINER_OF(reading, reloader, reading);
    self->is_reading = false;
    if (self->read)
        reloader_conclude(self, self->read);
    reloader_schedule(self);
}

static void reloader_check_renewal(loop_timer *timer) {
    reloader_begin(CONTAINER_OF(timer, reloader, renewal_check));
}

void reloader_request(reloader *self) {
    self->next.any = true;
    reloader_begin(self);
}

static void reloader_serve(void *context, admin_request *req) {
    reloader *self = context;
    if (self->next.count == MOST_WAITING) {
        admin_reply_error(req, 503, "%d reloads are waiting already", MOST_WAITING);
        return;
    }
    self->next.requests[self->next.count++] = req;
    reloader_request(self);
}

reloader *reloader_start(proxy_process *process, const char *path) {
    reloader *self = NEW(reloader);
    self->process = process;
    self->path = path;
    self->tried_stamp = process->current->files.listed_stamp;
    work_init(&self->reading, process->loop, reloader_read, reloader_take_reading);
    timer_init(&self->renewal_check, process->loop, reloader_check_renewal);
    admin_add_route(process->endpoint, "POST", "/v1/reload", reloader_serve, self);
    reloader_schedule(self);
    return self;
}

void reloader_stop(reloader *self) {
    if (!self)
        return;
    if (self->is_reading) {
        work_cancel_and_wait(&self->reading);
        if (self->read)
            settings_free_with_config(self->read);
    }
    reply_to_requests(&self->served, 503, "the proxy is stopping");
    reply_to_requests(&self->next, 503, "the proxy is stopping");
    timer_stop(&self->renewal_check);
    free(self);
}
