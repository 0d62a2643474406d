#include "proxy/message/refusal.h"

#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "proxy/message/local_reply.h"

/* Reason, name, status, RFC 9209's error type, the words for people, and the setting behind it. */
#define REFUSALS(X)                                                                                \
    X(REFUSAL_MALFORMED, "malformed", 400, "http_request_error", "the request is malformed", NULL) \
    X(REFUSAL_BAD_HOST, "bad_host", 400, "http_request_error",                                     \
      "the request needs exactly one valid Host", NULL)                                            \
    X(REFUSAL_BAD_TARGET, "bad_target", 400, "http_request_error",                                 \
      "the target is not a path or an http(s) URL", NULL)                                          \
    X(REFUSAL_AMBIGUOUS_PATH, "ambiguous_path", 400, "http_request_error",                         \
      "the path could be read as belonging to more than one route", NULL)                          \
    X(REFUSAL_BAD_REWRITE, "bad_rewrite", 400, "http_request_error",                               \
      "the path would leave the folder that it is rewritten to", NULL)                             \
    X(REFUSAL_REGEX_LIMIT, "regex_limit", 500, "proxy_internal_error",                             \
      "matching the request against a regex took too much work", "regex")                          \
    X(REFUSAL_BODY_BROKEN, "body_broken", 400, "http_request_error",                               \
      "the request's body is malformed or cut short", NULL)                                        \
    X(REFUSAL_NEEDS_TLS, "needs_tls", 403, "http_request_denied",                                  \
      "this site needs TLS and a client certificate", NULL)                                        \
    X(REFUSAL_ADDRESS_DENIED, "address_denied", 403, "http_request_denied",                        \
      "the client's address is denied", NULL)                                                      \
    X(REFUSAL_ADDRESS_NOT_ALLOWED, "address_not_allowed", 403, "http_request_denied",              \
      "the client's address is not among those allowed", NULL)                                     \
    X(REFUSAL_NO_PASSWORD, "no_password", 401, "http_request_denied",                              \
      "this needs a name and a password", NULL)                                                    \
    X(REFUSAL_WRONG_PASSWORD, "wrong_password", 401, "http_request_denied",                        \
      "the name or the password is wrong", NULL)                                                   \
    X(REFUSAL_PASSWORDS_BUSY, "passwords_busy", 503, "proxy_internal_response",                    \
      "too many passwords are waiting to be checked", NULL)                                        \
    X(REFUSAL_AUTH_FAILED, "auth_failed", 502, "destination_unavailable",                          \
      "the authentication service gave no verdict", "forward_auth.url")                            \
    X(REFUSAL_AUTH_TIMEOUT, "auth_timeout", 504, "http_response_timeout",                          \
      "the authentication service took too long", "forward_auth.timeout")                          \
    X(REFUSAL_UNKNOWN_HOST, "unknown_host", 421, "destination_not_found",                          \
      "no site here has that name", NULL)                                                          \
    X(REFUSAL_NO_ROUTE, "no_route", 404, "destination_not_found", "no route serves this path",     \
      NULL)                                                                                        \
    X(REFUSAL_SLOW_HEAD, "slow_head", 408, "http_request_error",                                   \
      "the request's head took too long", "proxy.timeouts.request_head")                           \
    X(REFUSAL_SLOW_BODY, "slow_body", 408, "http_request_error", "the request's body stalled",     \
      "proxy.timeouts.client")                                                                     \
    X(REFUSAL_SILENT_CALL, "silent_call", 408, "http_request_error",                               \
      "the gRPC call was silent for too long", "proxy.timeouts.tunnel")                            \
    X(REFUSAL_BODY_TOO_LARGE, "body_too_large", 413, "http_request_error",                         \
      "the request's body is too large", "max_body_size")                                          \
    X(REFUSAL_TARGET_TOO_LONG, "target_too_long", 414, "http_request_error",                       \
      "the target is too long", "proxy.limits.target_length")                                      \
    X(REFUSAL_EXPECTATION, "expectation", 417, "http_request_error",                               \
      "only Expect: 100-continue is understood", NULL)                                             \
    X(REFUSAL_MISDIRECTED, "misdirected", 421, "http_request_denied",                              \
      "this connection cannot serve that host; open a new one", NULL)                              \
    X(REFUSAL_SESSION_REVOKED, "session_revoked", 421, "http_request_denied",                      \
      "this connection's session has ended; open a new one", NULL)                                 \
    X(REFUSAL_RATE_LIMITED, "rate_limited", 429, "http_request_denied",                            \
      "the rate limit is used up; try again later", "rate_limit")                                  \
    X(REFUSAL_HEAD_TOO_LARGE, "head_too_large", 431, "http_request_error",                         \
      "the request's head is too large", "proxy.limits.header_size")                               \
    X(REFUSAL_TOO_MANY_FIELDS, "too_many_fields", 431, "http_request_error",                       \
      "the request has too many header lines", "proxy.limits.header_count")                        \
    X(REFUSAL_TOO_MANY_STREAMS, "too_many_streams", 429, "http_request_denied",                    \
      "the connection has too many requests at once", "proxy.limits.streams")                      \
    X(REFUSAL_CONNECT, "connect", 501, "http_request_denied",                                      \
      "a reverse proxy does not serve CONNECT", NULL)                                              \
    X(REFUSAL_TRACE, "trace", 501, "http_request_denied",                                          \
      "the proxy itself does not answer TRACE", NULL)                                              \
    X(REFUSAL_UNKNOWN_CODING, "unknown_coding", 501, "http_request_error",                         \
      "the only transfer coding understood is chunked", NULL)                                      \
    X(REFUSAL_UNKNOWN_VERSION, "unknown_version", 505, "http_request_error",                       \
      "this HTTP version is not understood", NULL)                                                 \
    X(REFUSAL_LOOP, "loop", 508, "proxy_loop_detected",                                            \
      "the request keeps coming back to this proxy", "origins")                                    \
    X(REFUSAL_ORIGIN_UNRESOLVED, "origin_unresolved", 502, "dns_error",                            \
      "the origin's name has no address", NULL)                                                    \
    X(REFUSAL_ORIGIN_UNREACHABLE, "origin_unreachable", 502, "connection_refused",                 \
      "the origin cannot be reached", NULL)                                                        \
    X(REFUSAL_ORIGIN_TLS, "origin_tls", 502, "tls_protocol_error", "TLS with the origin failed",   \
      NULL)                                                                                        \
    X(REFUSAL_ORIGIN_CLOSED, "origin_closed", 502, "connection_terminated",                        \
      "the origin hung up without answering", NULL)                                                \
    X(REFUSAL_ORIGIN_DECLINED, "origin_declined", 503, "destination_unavailable",                  \
      "the origin declined to begin the request", NULL)                                            \
    X(REFUSAL_ORIGIN_CANCELLED, "origin_cancelled", 502, "http_response_incomplete",               \
      "the origin cancelled the request", NULL)                                                    \
    X(REFUSAL_ORIGIN_RESET, "origin_reset", 502, "http_response_incomplete",                       \
      "the origin reset the request's stream", NULL)                                               \
    X(REFUSAL_ORIGIN_OVERLOADED, "origin_overloaded", 503, "destination_unavailable",              \
      "the origin says that it is overloaded", NULL)                                               \
    X(REFUSAL_ORIGIN_HEAD_LIMIT, "origin_head_limit", 431, "http_request_error",                   \
      "the request's head is larger than the origin accepts", NULL)                                \
    X(REFUSAL_ORIGIN_NO_WEBSOCKET, "origin_no_websocket", 501, "http_upgrade_failed",              \
      "a WebSocket cannot pass to an HTTP/2 origin", "pool.protocol")                              \
    X(REFUSAL_ORIGIN_MALFORMED, "origin_malformed", 502, "http_protocol_error",                    \
      "the origin's answer is malformed", NULL)                                                    \
    X(REFUSAL_ORIGIN_HEAD_TOO_LARGE, "origin_head_too_large", 502,                                 \
      "http_response_header_section_size", "the head of the origin's answer is too large",         \
      "proxy.limits.header_size, proxy.limits.header_count")                                       \
    X(REFUSAL_ORIGINS_DOWN, "origins_down", 503, "destination_unavailable",                        \
      "every origin fails its health check", NULL)                                                 \
    X(REFUSAL_NO_DESCRIPTORS, "no_descriptors", 503, "connection_limit_reached",                   \
      "the proxy cannot open another connection", "ulimit -n")                                     \
    X(REFUSAL_ORIGIN_CONNECT_TIMEOUT, "origin_connect_timeout", 504, "connection_timeout",         \
      "connecting to the origin took too long", "pool.connect_timeout")                            \
    X(REFUSAL_ORIGIN_TIMEOUT, "origin_timeout", 504, "http_response_timeout",                      \
      "the origin took too long to answer", "pool.response_timeout")

typedef struct refusal_form {
    unsigned status;
    const char *error_type, *details, *setting;
} refusal_form;

#define AS_NAME(reason, name, ...) [reason] = (name),
#define AS_FORM(reason, name, ...) [reason] = {__VA_ARGS__},
static const char *const names[REFUSAL_COUNT] = {REFUSALS(AS_NAME)};
static const refusal_form forms[REFUSAL_COUNT] = {REFUSALS(AS_FORM)};

METRIC_COUNTER_BY(refusals, METRICS_PROXY, "tlsfarm_request_errors_total",
                  "Error replies that the proxy made itself.", "reason", names);

grpc_status refusal_grpc_status(refusal reason) {
    switch (reason) {
    case REFUSAL_ORIGIN_CANCELLED:
        return GRPC_CANCELLED;
    case REFUSAL_ORIGIN_OVERLOADED:
    case REFUSAL_ORIGIN_HEAD_TOO_LARGE:
        return GRPC_RESOURCE_EXHAUSTED;
    case REFUSAL_ORIGIN_RESET:
    case REFUSAL_ORIGIN_MALFORMED:
        return GRPC_INTERNAL;
    case REFUSAL_ORIGIN_CONNECT_TIMEOUT: /* nothing was sent, so the client may try again */
        return GRPC_UNAVAILABLE;
    default:
        return grpc_status_of_error(forms[reason].status);
    }
}

const char *refusal_name(refusal reason) {
    return names[reason];
}

unsigned refusal_status(refusal reason) {
    return forms[reason].status;
}

const char *refusal_details(refusal reason) {
    return forms[reason].details;
}

/* What the client will be told, for the log. */
static span describe_status(request *req, refusal reason) {
    return grpc_is_call(req)
               ? arena_printf(&req->arena, "grpc-status %u (%s)", refusal_grpc_status(reason),
                              grpc_status_name(refusal_grpc_status(reason)))
               : arena_decimal(&req->arena, forms[reason].status);
}

http_reply *refusal_reply(request *req, refusal reason, const char *cause) {
    static log_limit limits[REFUSAL_COUNT];
    const refusal_form *form = &forms[reason];
    req->refusal = reason;
    metric_add_at(&refusals, reason, 1);
    log_write_limited(&limits[reason],
                      form->status >= 502 || form->setting ? LOG_WARNING : LOG_INFO,
                      "%s to %.*s: %s%s%s%s%s%s", describe_status(req, reason).data,
                      SPAN_ARG(req->remote_addr_text), form->details, cause ? ": " : "",
                      cause ? cause : "", form->setting ? " (see " : "",
                      form->setting ? form->setting : "", form->setting ? ")" : "");
    return local_reply_error(req, form->status, form->error_type, form->details);
}
