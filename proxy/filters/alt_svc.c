#include "proxy/filters/alt_svc.h"

static bool has_http3(const http3_adverts *adverts, const address *listener) {
    for (size_t i = 0; i < adverts->listeners.count; i++)
        if (address_equal(&adverts->listeners.items[i], listener))
            return true;
    return false;
}

/* The port is the one in the client's URL: behind a balancer or a NAT, the listener's own may be
 * another. An origin's field describes the origin's ports, and so gives way. */
static body_filter *add_alt_svc(const filter_call *call) {
    static const span name = SPAN_INIT("Alt-Svc");
    request *req = call->req;
    if (!req->is_https || !req->site || !has_http3(call->options, &req->client.listener))
        return NULL;
    span port = arena_decimal(&req->arena, req->port ? req->port : 443);
    span value = arena_join(&req->arena, SPAN("h3=\":"), port, SPAN("\"; ma=86400"));
    http_fields_remove_named(&call->head->fields, name);
    http_fields_append(&call->head->fields, &req->arena, (http_field){HTTP_OTHER, name, value});
    return NULL;
}

static bool has_listeners(const void *options) {
    return ((const http3_adverts *)options)->listeners.count > 0;
}

const filter alt_svc_filter = {
    .name = "alt_svc", .apply = add_alt_svc, .is_enabled = has_listeners};
