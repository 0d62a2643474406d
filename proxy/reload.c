#include "proxy/reload.h"

#include "base/memory.h"
#include "base/metrics.h"
#include "base/thread.h"

#include <malloc.h>

enum {
    MOST_WAITING = 64,
    /* Looking at thousands of files every two seconds would take a tenth of a core. */
    RENEWAL_REST_PER_CERTIFICATE_MS = 3,
};

enum { RELOAD_DONE, RELOAD_REFUSED };
static const char *const result_names[] = {"done", "refused"};
METRIC_COUNTER_BY(reloads, METRICS_PROXY, "tlsfarm_reloads_total",
                  "Reloads, whether asked for or caused by a renewed certificate.", "result",
                  result_names);

typedef struct askers {
    admin_request *requests[MOST_WAITING];
    size_t count;
    bool any; /* a signal asks too, and needs no answer */
} askers;

struct reloader {
    proxy_process *process;
    const char *path;
    askers next, served; /* a reading that has begun may have missed a later asker's edit */
    timer renewal_check;
    uint64_t refused_stamp; /* of certificate files that have been found wanting */

    /* While the thread runs, the process keeps its current settings. */
    bool is_reading;
    pthread_t thread;
    task has_read;
    bool reads_config;
    uint64_t stamp;
    settings *read; /* NULL if no file had changed */
};

static void *reloader_read(void *argument) {
    reloader *self = argument;
    const settings *running = self->process->current;
    self->stamp = tls_sites_current_stamp(running->certificates);
    bool was_renewed = self->stamp != tls_sites_loaded_stamp(running->certificates) &&
                       self->stamp != self->refused_stamp;
    self->read = NULL;
    /* A renewal alone must not put a half-edited config into force. */
    if (self->reads_config || was_renewed)
        self->read = settings_load(self->reads_config && self->path ? config_open(self->path)
                                                                    : config_copy(running->file));
    task_post(&self->has_read);
    return NULL;
}

static void reloader_begin(reloader *self) {
    if (self->is_reading)
        return;
    self->served = self->next;
    self->next = (askers){0};
    self->reads_config = self->served.any;
    self->is_reading = true;
    self->thread = thread_start("reload", reloader_read, self);
}

static void check_unchanged(proxy_process *process, settings *next) {
    const settings *running = process->current;
    config *file = next->file;
    node_options_check_reload(file, &running->node, &next->node);
    const char *store_key = store_options_difference(&running->proxy.store, &next->proxy.store);
    if (store_key)
        config_fault(file, &next->proxy.store,
                     "cache.%s cannot change in a reload; restart the node instead", store_key);
    admin_check_reload(process->endpoint, file, &next->admin);
    dcache_check_reload(process->parts.records, file, &next->farm);
}

/* The file that is in use stays so if it cannot be opened again, as after privileges are dropped.
 */
static bool reopen_access_log(proxy_process *process, const access_log_options *next, fault *why) {
    const char *in_use = process->current->proxy.access_log.path;
    return access_log_open(&process->parts.access_log, next, why) ||
           (in_use && strcmp(in_use, next->path) == 0);
}

/* Everything that can fail comes first. Faults go to the new config. */
static bool reloader_apply(proxy_process *process, settings *next) {
    if (config_ok(next->file))
        check_unchanged(process, next);
    if (config_ok(next->file))
        settings_link_origins(next, &process->origins);
    if (!config_ok(next->file))
        return false;

    fault why;
    bound_listeners bound;
    if (!listeners_bind(&bound, next, process->current, &why)) {
        config_fault(next->file, &next->proxy.listeners, "%s", why.text);
        return false;
    }
    if (!reopen_access_log(process, &next->proxy.access_log, &why)) {
        config_fault(next->file, &next->proxy.access_log, "%s", why.text);
        listeners_discard(&bound);
        return false;
    }
    log_set_level(next->node.log_level);
    admin_reload(process->endpoint, &next->admin);
    dcache_reload(process->parts.records);
    tls_service_configure(process->parts.sessions, &next->proxy.sessions);
    process_adopt_settings(process, next, &bound);
    return true;
}

/* `refusal` is NULL for success. */
static void askers_answer(askers *waiting, unsigned status, const char *refusal) {
    for (size_t i = 0; i < waiting->count; i++) {
        if (refusal)
            admin_answer_error(waiting->requests[i], status, "%.*s",
                               SPAN_ARG(span_trim(span_of(refusal))));
        else
            admin_answer_json(waiting->requests[i], status, json_pack("{s:b}", "reloaded", true));
    }
    *waiting = (askers){0};
}

static void reloader_conclude(reloader *self, settings *next) {
    const char *what = self->reads_config ? "reload" : "certificate renewal";
    if (reloader_apply(self->process, next)) {
        metric_add_at(&reloads, RELOAD_DONE, 1);
        log_info("%s done", what);
        askers_answer(&self->served, 200, NULL);
    } else {
        metric_add_at(&reloads, RELOAD_REFUSED, 1);
        self->refused_stamp = self->reads_config ? self->refused_stamp : self->stamp;
        config_log_refusal(next->file, what);
        askers_answer(&self->served, 400, config_faults(next->file));
        settings_free_with_config(next);
        process_collect_origins(self->process);
    }
    process_collect_settings(self->process);
    malloc_trim(0);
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

static void reloader_take_reading(task *has_read) {
    reloader *self = CONTAINER_OF(has_read, reloader, has_read);
    pthread_join(self->thread, NULL);
    self->is_reading = false;
    if (self->read)
        reloader_conclude(self, self->read);
    reloader_schedule(self);
}

static void reloader_check_renewal(timer *alarm) {
    reloader_begin(CONTAINER_OF(alarm, reloader, renewal_check));
}

void reloader_ask(reloader *self) {
    self->next.any = true;
    reloader_begin(self);
}

static void reloader_serve(void *context, admin_request *asked) {
    reloader *self = context;
    if (self->next.count == MOST_WAITING) {
        admin_answer_error(asked, 503, "%d reloads are waiting already", MOST_WAITING);
        return;
    }
    self->next.requests[self->next.count++] = asked;
    reloader_ask(self);
}

reloader *reloader_start(proxy_process *process, const char *path) {
    reloader *self = NEW(reloader);
    self->process = process;
    self->path = path;
    task_init(&self->has_read, process->events, reloader_take_reading);
    timer_init(&self->renewal_check, process->events, reloader_check_renewal);
    admin_add_route(process->endpoint, "POST", "/v1/reload", reloader_serve, self);
    reloader_schedule(self);
    return self;
}

void reloader_stop(reloader *self) {
    if (!self)
        return;
    if (self->is_reading) {
        pthread_join(self->thread, NULL);
        if (self->read)
            settings_free_with_config(self->read);
    }
    askers_answer(&self->served, 503, "the proxy is stopping");
    askers_answer(&self->next, 503, "the proxy is stopping");
    task_cancel(&self->has_read);
    timer_stop(&self->renewal_check);
    free(self);
}
