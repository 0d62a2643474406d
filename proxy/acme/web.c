#include "proxy/acme/web.h"

#include "base/core/clock.h"
#include "base/http/http_call.h"
#include "base/http/url.h"

enum { CALL_TIMEOUT_MS = 30000, CONNECT_TIMEOUT_MS = 5000, LOOKUP_POLL_MS = 50 };

#define BODY_LIMIT (256 * KIB)

typedef struct web_wait {
    acme_job *job;
    uint64_t deadline_ms; /* for the look-up and the call together */
    resolved found;

    bool has_ended, has_reply;
    memory_arena *arena;
    web_reply *reply;
    fault *why;
} web_wait;

static void on_resolved(void *context, const resolved *answer) {
    web_wait *self = context;
    self->found = *answer;
    task_defer(&self->job->wake);
}

static bool resolve(web_wait *self, const endpoint *server) {
    name_watch *lookup =
        name_watch_start(self->job->loop, server, CALL_TIMEOUT_MS, on_resolved, self);
    while (self->found.count == 0 && !name_watch_has_tried(lookup) && !self->job->is_cancelled &&
           clock_monotonic_ms() < self->deadline_ms)
        job_wait(self->job, clock_monotonic_ms() + LOOKUP_POLL_MS);
    name_watch_stop(lookup);
    return self->found.count > 0 || fault_set(self->why, "cannot look the name up");
}

static void on_call_ended(void *context, const http_call_reply *reply, const fault *why) {
    web_wait *self = context;
    self->has_ended = true;
    self->has_reply = reply != NULL;
    if (reply)
        *self->reply = (web_reply){http_head_copy(&reply->head, self->arena),
                                   arena_copy(self->arena, reply->body)};
    else
        *self->why = *why;
    task_defer(&self->job->wake);
}

static bool call_server(web_wait *self, const endpoint *server, const http_call_request *req) {
    http_call *call =
        http_call_start_any(self->job->loop, server, &self->found, req, on_call_ended, self);
    while (!self->has_ended && job_wait(self->job, self->deadline_ms))
        continue;
    if (self->has_ended)
        return self->has_reply;
    http_call_cancel(call);
    return fault_set(self->why, "no answer within %d s", CALL_TIMEOUT_MS / 1000);
}

bool web_call(acme_job *job, const web_request *req, memory_arena *arena, web_reply *reply,
              fault *why) {
    url parts;
    endpoint server;
    if (!url_split(span_of(req->url), &parts) || !http_is_target(span_of(req->url)))
        return fault_set(why, "\"%s\" is not a URL", req->url);
    bool is_https = req->client && span_equal_nocase(parts.scheme, SPAN("https"));
    if ((!is_https && !span_equal_nocase(parts.scheme, SPAN("http"))) ||
        !endpoint_parse(&server, parts.authority, is_https ? 443 : 80, why) || server.is_unix)
        return fault_set(why, "cannot call \"%s\"", req->url);

    span slash = span_starts_with(parts.target, SPAN("/")) ? SPAN("") : SPAN("/");
    const http_call_request call = {.method = req->method,
                                    .target = arena_join(arena, slash, SPAN(""), parts.target).data,
                                    .host = arena_copy(arena, parts.authority).data,
                                    .content_type = req->content_type,
                                    .body = req->body,
                                    .tls = is_https ? req->client : NULL,
                                    .server_name = server.host,
                                    .timeout_ms = CALL_TIMEOUT_MS,
                                    .connect_timeout_ms = CONNECT_TIMEOUT_MS,
                                    .body_limit = BODY_LIMIT};
    web_wait self = {.job = job,
                     .deadline_ms = clock_monotonic_ms() + CALL_TIMEOUT_MS,
                     .arena = arena,
                     .reply = reply,
                     .why = why};
    return (resolve(&self, &server) && call_server(&self, &server, &call)) ||
           fault_prefix(why, "%s", endpoint_format(&server).text);
}

const char *web_reply_field(const web_reply *reply, memory_arena *arena, span name) {
    span value = http_fields_joined(&reply->head.fields, arena, name);
    return value.data ? arena_copy(arena, value).data : "";
}
