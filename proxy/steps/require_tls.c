#include "proxy/steps/require_tls.h"

#include "proxy/message/local_reply.h"

static http_reply *redirect_to_https(request *req, const require_tls_options *options) {
    memory_arena *arena = &req->arena;
    /* A client that names a port has come to us directly, so ours is the one to send it to. */
    uint16_t port = req->port != 0 && req->port != 80 ? options->https_port : 443;
    span authority = port == 443
                         ? req->host
                         : arena_join(arena, req->host, SPAN(":"), arena_decimal(arena, port));
    span target = span_starts_with(req->head.target, SPAN("/")) ? req->head.target : SPAN("/");
    /* After a 301 clients may turn a POST into a GET (RFC 9110 §15.4.2). */
    http_head head = {.status = http_method_is_safe(req->head.method) ? 301 : 308};
    http_fields_add(&head.fields, arena, HTTP_LOCATION,
                    arena_join(arena, SPAN("https://"), authority, target));
    return local_reply(req, &head, SPAN(""));
}

static step_result require_tls(step_call *call) {
    const require_tls_options *options = call->options;
    request *req = call->req;
    if (options->redirects && !req->is_https)
        return step_reply(call, redirect_to_https(req, options));
    /* A trusted proxy's word that its client used TLS is no certificate. */
    bool lacks_certificate = options->needs_certificate && !req->client.is_tls;
    return step_refuse(call, lacks_certificate ? REFUSAL_NEEDS_TLS : REFUSAL_NONE);
}

static bool wants_tls(const void *loaded) {
    const require_tls_options *options = loaded;
    return options->redirects || options->needs_certificate;
}

const step require_tls_step = {.name = "require_tls", .run = require_tls, .is_enabled = wants_tls};
