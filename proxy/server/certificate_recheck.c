#include "proxy/server/certificate_recheck.h"

#include "base/core/clock.h"
#include "base/telemetry/log.h"
#include "proxy/pipeline/routing.h"
#include "proxy/tls/server.h"

enum { BATCH_US = 1000, PAUSE_MS = 2 };

/* Whether the request's site, as the newest settings have it, would accept the client's
 * certificate, or the lack of one. */
static bool is_still_admitted(const recheck_entry *entry) {
    const site_set *set = &server_settings_of(server_generation_now(entry->conn->server))->sites;
    const request *req = entry->req;
    const tls_connection *tls = entry->conn->stream.tls;
    size_t index = req->fallback_site_name.size > 0
                       ? routing_fallback_site(set, &req->client)
                       : tls_sites_find(set->certificates, &req->client.listener, req->host);
    if (index == TLS_SITE_NONE)
        return true; /* a site that a reload removed still finishes its requests */
    return tls ? tls_connection_satisfies(tls, set->certificates, index)
               : !tls_sites_demands_certificate(set->certificates, index);
}

static void recheck_one(const recheck_entry *entry) {
    if (is_still_admitted(entry))
        return;
    log_limited(LOG_INFO, "closing %s: its site's client_ca or CRLs no longer admit it",
                entry->conn->peer_text.text);
    client_end(entry->conn, ENDING_RESET);
}

static void recheck_batch(loop_timer *next_batch) {
    certificate_recheck *self = CONTAINER_OF(next_batch, certificate_recheck, next_batch);
    uint64_t until_us = clock_monotonic_us() + BATCH_US;
    for (list *link; (link = list_pop_front(&self->waiting));) {
        list_push_back(&self->passed, link);
        recheck_one(CONTAINER_OF(link, recheck_entry, link));
        if (clock_monotonic_us() >= until_us) {
            timer_set(next_batch, PAUSE_MS);
            return;
        }
    }
}

static void recheck_all(loop_task *settings_changed) {
    certificate_recheck *self =
        CONTAINER_OF(settings_changed, certificate_recheck, settings_changed);
    list_move_all(&self->waiting, &self->passed);
    timer_set(&self->next_batch, 0);
}

void recheck_start(certificate_recheck *self, server_context *server) {
    list_init(&self->passed);
    list_init(&self->waiting);
    task_init(&self->settings_changed, server->loop, recheck_all);
    timer_init(&self->next_batch, server->loop, recheck_batch);
    server->recheck = self;
    server->settings_changed = &self->settings_changed;
}

void recheck_stop(certificate_recheck *self) {
    task_cancel(&self->settings_changed);
    timer_stop(&self->next_batch);
}

void recheck_add(recheck_entry *entry, client_connection *conn, const request *req) {
    certificate_recheck *self = conn->server->recheck;
    *entry = (recheck_entry){.conn = conn, .req = req};
    /* The settings may have changed while its head was arriving. */
    bool is_outdated = req->generation != conn->server->current;
    list_push_back(is_outdated ? &self->waiting : &self->passed, &entry->link);
    if (is_outdated && !timer_is_set(&self->next_batch))
        timer_set(&self->next_batch, 0);
}
