#include "admin/admin.h"

#include "admin/agent_check.h"
#include "admin/connection.h"
#include "admin/reports.h"
#include "admin/status_page.h"
#include "admin/upgrade.h"
#include "base/core/memory.h"
#include "base/net/acceptor.h"
#include "base/net/process_socket.h"
#include "base/net/resolver.h"
#include "base/net/socket.h"
#include "base/runtime/service.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <unistd.h>

METRIC_COUNTER(
    unauthorized, METRICS_COMMON, "tlsfarm_admin_unauthorized_total",
    "Admin calls refused for a missing or wrong token, or a missing client certificate.");

enum { RENEWAL_CHECK_MS = 2000 };

typedef struct admin_route {
    span method, path;
    bool is_prefix;
    admin_handler *handler;
    void *context;
} admin_route;

struct admin {
    admin_options options;
    bool needs_client_certificate;
    bool is_listening, has_process_socket;
    acceptor listener, process_socket;
    admin_connections connections;
    ARRAY_OF(admin_route) routes;
    admin_reports reports;
    agent_check *agent;
    loop_timer renewal_check;
};

static bool route_has_path(const admin_route *route, span path) {
    return route->is_prefix ? span_starts_with(path, route->path) : span_equal(path, route->path);
}

static span routed_method(const admin_request *req) {
    return span_equal(req->head.method, SPAN("HEAD")) ? SPAN("GET") : req->head.method;
}

static const admin_route *route_find(const admin *server, const admin_request *req) {
    for (size_t i = server->routes.count; i > 0; i--) {
        const admin_route *route = &server->routes.items[i - 1];
        if (route_has_path(route, req->path) && span_equal(route->method, routed_method(req)))
            return route;
    }
    return NULL;
}

static void refuse_unrouted(const admin *server, admin_request *req) {
    span allowed = {0};
    for (size_t i = 0; i < server->routes.count; i++) {
        const admin_route *route = &server->routes.items[i];
        if (route_has_path(route, req->path))
            allowed = allowed.size ? arena_join(&req->arena, allowed, SPAN(", "), route->method)
                                   : route->method;
    }
    if (allowed.size == 0) {
        admin_reply_error(req, 404, "a %s has no %.*s", server->reports.role.role,
                          SPAN_ARG(req->path));
        return;
    }
    http_fields_add_named(&req->reply_fields, &req->arena, SPAN("Allow"), allowed);
    admin_reply_error(req, 405, "%.*s takes %.*s", SPAN_ARG(req->path), SPAN_ARG(allowed));
}

/* The calls that do what a signal does: have the node read its config again. */
static bool rereads_config(const admin_request *req) {
    return span_equal(req->path, SPAN("/v1/reload")) || span_equal(req->path, SPAN("/v1/upgrade"));
}

/* NULL if the request may go ahead. */
static const char *reason_to_deny(const admin_options *options, const admin_request *req) {
    if (req->caller == CALLER_OWN_USER)
        return rereads_config(req) ? NULL : "--pid serves only a reload or an upgrade";
    if (!span_starts_with(req->path, SPAN("/v1/")))
        return NULL;
    if (!options->has_token) {
        bool reads_status = span_equal(req->path, SPAN("/v1/status")) &&
                            span_equal(routed_method(req), SPAN("GET"));
        if (options->listen.is_unix || req->caller == CALLER_CERTIFIED || reads_status)
            return NULL;
        return "this node has no token, so over TCP it serves only GET /v1/status; set "
               "admin.token_file, or listen on unix:PATH";
    }
    span credentials = http_fields_get(&req->head.fields, HTTP_AUTHORIZATION);
    span scheme = SPAN("Bearer "); /* RFC 6750 §2.1; in any case, RFC 9110 §11.1 */
    if (!span_starts_with_nocase(credentials, scheme))
        return "this call needs the header `Authorization: Bearer TOKEN`";
    /* The reload that brings in a new token is asked for by someone who has just read that one. */
    span token = span_trim(span_after(credentials, scheme.size));
    if (!admin_options_accept_token(options, token) &&
        !(rereads_config(req) && admin_options_accept_next_token(options, token)))
        return "the token is not the one in this node's admin.token_file";
    return NULL;
}

static bool lacks_certificate(const admin *server, const admin_request *req) {
    return server->needs_client_certificate && req->caller == CALLER_ANYONE &&
           !span_equal(req->path, SPAN("/ready"));
}

/* A browser shows its certificate whichever site's page makes the call. It names that site on every
 * call that can change something (RFC 6454 §7). */
static bool is_from_another_site(admin_request *req) {
    const http_fields *fields = &req->head.fields;
    span site = http_fields_joined(fields, &req->arena, SPAN("Origin"));
    span own =
        arena_printf(&req->arena, "https://%.*s", SPAN_ARG(http_fields_get(fields, HTTP_HOST)));
    return site.data && !span_equal_nocase(site, own);
}

static bool request_admit(admin_connections *all, admin_request *req) {
    admin *server = CONTAINER_OF(all, admin, connections);
    if (req->caller == CALLER_WITHOUT_TLS) {
        admin_reply_error(req, 400, "this listener speaks only TLS; call it with https://");
        return false;
    }
    if (lacks_certificate(server, req)) {
        metric_add(&unauthorized, 1);
        admin_reply_error(req, 403,
                          "this call needs a client certificate that admin.client_ca issued");
        return false;
    }
    if (req->caller == CALLER_CERTIFIED && !server->options.has_token &&
        is_from_another_site(req)) {
        metric_add(&unauthorized, 1);
        admin_reply_error(req, 403, "a page of another site may not call this node");
        return false;
    }
    const char *denial = reason_to_deny(&server->options, req);
    if (denial) {
        metric_add(&unauthorized, 1);
        http_fields_add_named(&req->reply_fields, &req->arena, SPAN("WWW-Authenticate"),
                              SPAN("Bearer realm=\"tlsfarm\""));
        admin_reply_error(req, 401, "%s", denial);
        return false;
    }
    req->is_anonymous = !server->options.has_token && !server->options.listen.is_unix &&
                        req->caller == CALLER_ANYONE;
    if (!route_find(server, req)) {
        refuse_unrouted(server, req);
        return false;
    }
    const service *running = server->reports.role.service;
    if (running && span_equal(req->path, SPAN("/v1/reload")) &&
        (service_report_upgrade(running).is_under_way || socket_turn_now() == TURN_OVER)) {
        admin_reply_error(req, 409, "an upgrade is under way; reload when it has ended");
        return false;
    }
    return true;
}

static void request_serve(admin_connections *all, admin_request *req) {
    const admin_route *route = route_find(CONTAINER_OF(all, admin, connections), req);
    ASSERT(route);
    req->rest = span_after(req->path, route->path.size);
    route->handler(route->context, req);
}

static void check_renewal(loop_timer *timer) {
    admin_connections *all = &CONTAINER_OF(timer, admin, renewal_check)->connections;
    if (admin_tls_renew(&all->tls, loop_now_ms(all->loop)))
        admin_connections_retire_certified(all);
    timer_set(timer, RENEWAL_CHECK_MS);
}

static void client_accepted(acceptor *listener, int fd, const address *peer) {
    admin *server = CONTAINER_OF(listener, admin, listener);
    /* A command with -c expects the certificate that is on disk, however new that is. */
    if (server->connections.tls)
        check_renewal(&server->renewal_check);
    admin_connections_add(&server->connections, fd, CALLER_ANYONE, peer);
}

static void local_caller_accepted(acceptor *listener, int fd, const address *peer) {
    if (process_socket_peer_may_signal(fd))
        admin_connections_add(&CONTAINER_OF(listener, admin, process_socket)->connections, fd,
                              CALLER_OWN_USER, peer);
    else
        close(fd);
}

/* Containers that share a network may have equal process ids, so a failure does not stop a start.
 */
static void listen_for_local_callers(admin *server, event_loop *loop) {
    fault why;
    int fd = process_socket_listen(&why);
    server->has_process_socket = fd >= 0;
    if (fd >= 0)
        acceptor_open(&server->process_socket, loop, fd, local_caller_accepted);
    else
        log_info("admin: --pid will not reach this node: %s", why.text);
}

static int endpoint_listen(const endpoint *at, fault *why) {
    if (at->is_unix)
        return socket_listen_unix(at->host, why);
    resolved found;
    return resolver_lookup(at, &found, why) ? socket_listen(&found.items[0], why) : -1;
}

static bool admin_listen(admin *server, event_loop *loop, fault *why) {
    const admin_options *options = &server->options;
    if (options->listen.host[0]) {
        int fd = endpoint_listen(&options->listen, why);
        if (fd < 0)
            return fault_prefix(why, "admin.listen");
        acceptor_open(&server->listener, loop, fd, client_accepted);
        server->is_listening = true;
        log_info("admin: listening on %s", endpoint_format(&options->listen).text);
    }
    if (address_port(&options->agent_check.listen) != 0) {
        server->agent = agent_check_open(loop, &options->agent_check, &server->reports.role, why);
        if (!server->agent)
            return fault_prefix(why, "admin.agent_check");
    }
    return true;
}

static void options_keep(admin *server, const admin_options *options) {
    free((char *)server->options.token_file);
    server->options = *options;
    server->options.token_file = memory_copy_text(options->token_file);
    server->options.tls = (admin_tls_options){0}; /* these three go with their config */
    server->options.commands = (admin_caller_options){0};
    server->options.loaded_tls = NULL;

    server->needs_client_certificate = options->tls.client_ca && !options->tls.client_cert_optional;
    admin_tls_release(server->connections.tls);
    server->connections.tls = admin_tls_hold(options->loaded_tls);
    admin_connections_retire_certified(&server->connections);
}

admin *admin_open(event_loop *loop, const admin_options *options, const admin_role *role,
                  fault *why) {
    admin *server = NEW(admin);
    server->connections =
        (admin_connections){.loop = loop, .admit = request_admit, .serve = request_serve};
    list_init(&server->connections.open);
    options_keep(server, options);
    timer_init(&server->renewal_check, loop, check_renewal);
    if (server->connections.tls)
        timer_set(&server->renewal_check, RENEWAL_CHECK_MS);
    admin_reports_open(&server->reports, role);
    server->reports.tls = &server->connections.tls;
    admin_add_route(server, "GET", "/ready", admin_serve_ready, &server->reports);
    admin_add_route(server, "GET", "/metrics", admin_serve_metrics, &server->reports);
    admin_add_route(server, "GET", "/v1/status", admin_serve_status, &server->reports);
    admin_add_route(server, "POST", "/v1/drain", admin_serve_drain, &server->reports);
    admin_add_route(server, "POST", "/v1/reload", admin_serve_reload, &server->reports);
    admin_add_route(server, "GET", "/", status_page_serve, NULL);
    if (role->service) {
        admin_add_route(server, "POST", "/v1/upgrade", admin_serve_upgrade, role->service);
        admin_add_reporter(server, &(admin_reporter){admin_report_upgrade, NULL, role->service});
    }
    listen_for_local_callers(server, loop);
    if (admin_listen(server, loop, why))
        return server;
    admin_close(server);
    return NULL;
}

void admin_retire(admin *server) {
    admin_connections_drain(&server->connections);
}

static void stop_loop(loop_timer *timer) {
    loop_stop(timer->loop);
}

void admin_finish_calls(admin *server) {
    enum { POLL_MS = 5, LONGEST_WAIT_MS = 2000 };
    if (!server || !server->connections.is_draining)
        return;
    event_loop *loop = server->connections.loop;
    loop_timer poll;
    timer_init(&poll, loop, stop_loop);
    uint64_t deadline_ms = loop_now_ms(loop) + LONGEST_WAIT_MS;
    while (server->connections.count > 0 && loop_now_ms(loop) < deadline_ms) {
        timer_set(&poll, POLL_MS);
        loop_run(loop);
    }
    timer_stop(&poll);
}

void admin_close(admin *server) {
    if (!server)
        return;
    if (server->is_listening) {
        if (server->options.listen.is_unix && socket_turn_now() == TURN_OURS &&
            !socket_is_activated(server->listener.socket.fd))
            unlink(server->options.listen.host);
        acceptor_close(&server->listener);
    }
    if (server->has_process_socket)
        acceptor_close(&server->process_socket);
    agent_check_close(server->agent);
    admin_connections_close(&server->connections);
    timer_stop(&server->renewal_check);
    admin_tls_release(server->connections.tls);
    admin_reports_close(&server->reports);
    free((char *)server->options.token_file);
    free(server->routes.items);
    free(server);
}

void admin_check_reload(const admin *server, config *file, const admin_options *options) {
    const admin_options *running = &server->options;
    if (strcmp(running->listen.host, options->listen.host) != 0 ||
        running->listen.port != options->listen.port)
        config_fault(
            file, &options->listen,
            "admin.listen cannot change in a reload; restart the node instead, or upgrade it");
    if (!server->connections.tls != !options->tls.cert)
        config_fault(
            file, &options->tls.cert,
            "admin.cert cannot come or go in a reload; restart the node instead, or upgrade it");
    if (!address_equal(&running->agent_check.listen, &options->agent_check.listen))
        config_fault(file, &options->agent_check.listen,
                     "admin.agent_check.listen cannot change in a reload; restart the node "
                     "instead, or upgrade it");
}

void admin_reload(admin *server, const admin_options *options) {
    options_keep(server, options);
    admin_reports_note_reload(&server->reports, NULL);
}

void admin_refuse_reload(admin *server, config *file) {
    config_log_refusal(file, "reload");
    admin_reports_note_reload(&server->reports, config_faults(file));
}

void admin_add_route(admin *server, const char *method, const char *path, admin_handler *handler,
                     void *context) {
    admin_route route = {span_of(method), span_of(path), false, handler, context};
    if (span_ends_with(route.path, SPAN("*"))) {
        route.is_prefix = true;
        route.path.size--;
    }
    ARRAY_APPEND(server->routes, route);
}

void admin_add_reporter(admin *server, const admin_reporter *reporter) {
    admin_reports_add(&server->reports, reporter);
}

void admin_add_assessor(admin *server, admin_assessor *assess, void *context) {
    admin_reports_add_assessor(&server->reports, assess, context);
}

json_t *admin_brief(admin *server) {
    return admin_reports_brief(&server->reports);
}
