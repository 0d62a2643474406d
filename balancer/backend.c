#include "balancer/backend.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"

#include <time.h>

/* False if the URL's host has no address. */
static bool health_address(const backend *server, address *at) {
    const endpoint *health = &server->row->health.at;
    if (strcmp(health->host, server->row->address.host) == 0) {
        *at = server->target->at;
        address_set_port(at, health->port);
        return true;
    }
    const resolved *addresses = dns_cache_addresses(&server->context->names, health);
    if (addresses->count > 0)
        *at = addresses->items[server->health_address_index % addresses->count];
    return addresses->count > 0;
}

static void log_new_state(const backend *server) {
    address_text name = address_format(&server->target->at);
    if (server->health.state == BACKEND_DOWN)
        log_warning("backend %s is down: %s", name.text, server->problem.text);
    else if (server->health.state == BACKEND_DAMPED)
        log_warning("backend %s is damped: it %s, so it must now pass for a while", name.text,
                    server->health.was_silent ? "fell silent" : "keeps failing");
    else
        log_info("backend %s is %s", name.text, backend_state_name(server->health.state));
}

static void check_ended(probe *check, const probe_report *report) {
    backend *server = CONTAINER_OF(check, backend, check);
    backend_state before = server->health.state;
    backend_health_note(&server->health, report->result, loop_now_ms(check->task.loop),
                        server->context->options->interval_ms);
    if (report->result == CHECK_PASSED) {
        server->load = report->load;
        server->has_new_result = true;
    } else {
        server->problem = report->why;
    }
    if (report->connected)
        server->must_connect = false;
    if (check_got_no_reply(report->result))
        server->health_address_index++;
    if (server->health.state != before) {
        server->state_since_s = time(NULL);
        log_new_state(server);
    }
    if (server->health.is_doubted)
        backend_check(server);
    task_defer(server->context->changed);
}

void backend_check(backend *server) {
    if (!server->row || probe_is_running(&server->check))
        return;
    const balancer_options *options = server->context->options;
    const health_url *health = &server->row->health;
    endpoint_text host = endpoint_format(&health->at);
    const char *server_name = options->health_tls.server_name;
    probe_plan plan = {.target = health->target,
                       .host = host.text,
                       .tls = health->is_https ? server->context->tls.client : NULL,
                       .server_name = server_name ? server_name : health->at.host,
                       .proxy_protocol = options->proxy_protocol,
                       .timeout_ms = options->check_timeout_ms};
    if (health->target && !health_address(server, &plan.http)) {
        probe_report report = {.result = CHECK_FAILED};
        fault_set(&report.why, "its health URL's host, %s, has no address", health->at.host);
        if (!dns_cache_is_waiting(&server->context->names))
            check_ended(&server->check, &report);
        return;
    }
    if (atomic_exchange(&server->target->is_suspect, false))
        server->must_connect = true;
    if (server->must_connect || !health->target)
        plan.connect = server->target->at;
    probe_start(&server->check, &plan);
}

backend *backend_create(backend_context *context, const address *at) {
    backend *server = NEW(backend);
    server->context = context;
    server->state_since_s = time(NULL);
    server->target = destination_create(at);
    probe_init(&server->check, context->changed->loop, check_ended);
    return server;
}

void backend_destroy(backend *server) {
    probe_close(&server->check);
    destination_release(server->target);
    free(server);
}
