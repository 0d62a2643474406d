#include "proxy/server/exchange.h"

#include "base/core/clock.h"
#include "base/telemetry/metrics.h"
#include "proxy/pipeline/pipeline.h"
#include "proxy/server/client.h"
#include "proxy/worker.h"

/* What web servers log for a client that left before its reply began. */
enum { STATUS_CLIENT_LEFT = 499 };

static const char *const status_classes[] = {"none", "1xx", "2xx", "3xx", "4xx", "5xx"};
METRIC_COUNTER_BY(requests, METRICS_PROXY, "tlsfarm_requests_total",
                  "Requests that have ended, by the class of their status.", "code",
                  status_classes);
METRIC_COUNTER(bytes_sent, METRICS_PROXY, "tlsfarm_response_bytes_total",
               "Body bytes sent to clients.");
METRIC_COUNTER(bytes_received, METRICS_PROXY, "tlsfarm_request_bytes_total",
               "Body bytes received from clients.");
METRIC_HISTOGRAM(durations, METRICS_PROXY, "tlsfarm_request_duration_seconds",
                 "From a request's first byte to its reply's last. Tunnels are left out.");

void *exchange_create(client *from, size_t size) {
    request *req = request_create(from->worker, &from->identity);
    exchange *current = arena_zeroed(&req->arena, size);
    current->from = from;
    current->req = req;
    return current;
}

static void exchange_take_answer(exchange *current, http_reply *reply) {
    current->reply = reply;
    reply->body.reader = current->reader;
    if (current->req->site)
        review_add(&current->from->worker->reviewing, current);
}

void exchange_start(exchange *current) {
    current->target = current->req->head.target;
    exchange_take_answer(current, pipeline_start(current->req, current->from));
}

void exchange_start_tunnel(exchange *current) {
    exchange_take_answer(current, pipeline_start_tunnel(current->req, current->from));
}

void exchange_refuse(exchange *current, refusal reason, const char *cause) {
    ASSERT(current->status == 0);
    if (current->reply)
        reply_close(current->reply);
    current->reply = refusal_reply(current->req, reason, cause);
}

static void finish_head(exchange *current, http_head *head) {
    request *req = current->req;
    current->status = head->status;
    current->sends_body =
        http_status_allows_body(head->status) && !span_equal(req->head.method, SPAN("HEAD"));
    if (head->status < 200 || head->status == 204) /* RFC 9110 §8.6 */
        head->content_length = HTTP_LENGTH_UNKNOWN;
    if (request_options(req)->access_log.path)
        current->cache_status = arena_copy(
            &req->arena, http_fields_joined(&head->fields, &req->arena, SPAN("Cache-Status")));
    if (req->site && req->site->hsts.value.size > 0 && req->client.is_tls)
        http_fields_set(&head->fields, &req->arena, HTTP_STRICT_TRANSPORT_SECURITY,
                        req->site->hsts.value);
    if (req->route)
        header_edits_apply(&req->route->response_headers, &head->fields, &req->arena);
}

pull_status exchange_head(exchange *current, http_head **head) {
    pull_status status = reply_head(current->reply, head);
    if (status == PULL_READY && !reply_head_is_interim(*head))
        finish_head(current, *head);
    return status;
}

bool exchange_body_is_too_large(const exchange *current, size_t size) {
    const route *rule = current->req->route;
    return rule && rule->max_body_bytes > 0 &&
           current->bytes_received + size > rule->max_body_bytes;
}

static void exchange_record(const exchange *current) {
    request *req = current->req;
    uint64_t duration_us = loop_now_us(req->worker->loop) - req->started_us;
    metric_add_at(&requests, MIN(current->status / 100, 5), 1);
    metric_add(&bytes_sent, current->bytes_sent);
    if (current->bytes_received > 0)
        metric_add(&bytes_received, current->bytes_received);
    if (current->status != 101)
        metric_observe_us(&durations, duration_us);

    const access_log_options *log = &request_options(req)->access_log;
    if (!log->path)
        return;
    const tls_connection *tls = current->from->stream.tls;
    const access_entry entry = {.req = req,
                                .target = current->target.data ? current->target : req->head.target,
                                .tls = tls ? tls_connection_facts(tls) : NULL,
                                .status = current->status ? current->status : STATUS_CLIENT_LEFT,
                                .cache_status = current->cache_status,
                                .bytes_sent = current->bytes_sent,
                                .bytes_received = current->bytes_received,
                                .duration_us = duration_us,
                                .wall_ms = clock_wall_ms()};
    access_log_write(&req->worker->parts->access_log, log->format, &entry);
}

void exchange_end(exchange *current) {
    list_remove(&current->in_review);
    if (current->reply) {
        exchange_record(current);
        current->reply->body.reader = NULL;
        reply_close(current->reply);
    }
    request_free(current->req);
}
