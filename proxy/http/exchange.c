#include "proxy/http/exchange.h"

#include "base/clock.h"
#include "base/metrics.h"
#include "proxy/http/client.h"
#include "proxy/http/pipeline.h"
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
    request *asked = request_create(from->worker, &from->identity);
    exchange *current = arena_zeroed(&asked->arena, size);
    current->from = from;
    current->asked = asked;
    return current;
}

static void exchange_take_answer(exchange *current, reply *answer) {
    current->answer = answer;
    answer->body.reader = current->reader;
    if (current->asked->site)
        review_add(&current->from->worker->reviewing, current);
}

void exchange_start(exchange *current) {
    current->target = current->asked->head.target;
    exchange_take_answer(current, pipeline_start(current->asked, current->from));
}

void exchange_start_tunnel(exchange *current) {
    exchange_take_answer(current, pipeline_start_tunnel(current->asked, current->from));
}

void exchange_refuse(exchange *current, refusal reason, const char *cause) {
    ASSERT(current->status == 0);
    if (current->answer)
        reply_close(current->answer);
    current->answer = refusal_reply(current->asked, reason, cause);
}

static void finish_head(exchange *current, http_head *head) {
    request *asked = current->asked;
    current->status = head->status;
    current->sends_body =
        http_status_allows_body(head->status) && !span_equal(asked->head.method, SPAN("HEAD"));
    if (head->status < 200 || head->status == 204) /* RFC 9110 §8.6 */
        head->content_length = HTTP_LENGTH_UNKNOWN;
    if (request_options(asked)->access_log.path)
        current->cache_status = arena_copy(
            &asked->arena, http_fields_joined(&head->fields, &asked->arena, SPAN("Cache-Status")));
    if (asked->site && asked->site->hsts.value.size > 0 && asked->client.is_tls)
        http_fields_set(&head->fields, &asked->arena, HTTP_STRICT_TRANSPORT_SECURITY,
                        asked->site->hsts.value);
    if (asked->route)
        header_edits_apply(&asked->route->response_headers, &head->fields, &asked->arena);
}

pull_status exchange_head(exchange *current, http_head **head) {
    pull_status status = reply_head(current->answer, head);
    if (status == PULL_READY && !reply_head_is_interim(*head))
        finish_head(current, *head);
    return status;
}

bool exchange_body_is_too_large(const exchange *current, size_t size) {
    const route *rule = current->asked->route;
    return rule && rule->max_body_bytes > 0 &&
           current->bytes_received + size > rule->max_body_bytes;
}

static void exchange_record(const exchange *current) {
    request *asked = current->asked;
    uint64_t duration_us = loop_now_us(asked->worker->events) - asked->started_us;
    metric_add_at(&requests, MIN(current->status / 100, 5), 1);
    metric_add(&bytes_sent, current->bytes_sent);
    if (current->bytes_received > 0)
        metric_add(&bytes_received, current->bytes_received);
    if (current->status != 101)
        metric_observe_us(&durations, duration_us);

    const access_log_options *log = &request_options(asked)->access_log;
    if (!log->path)
        return;
    const tls_link *tls = current->from->link.tls;
    const access_entry entry = {.asked = asked,
                                .target =
                                    current->target.data ? current->target : asked->head.target,
                                .tls = tls ? tls_link_facts(tls) : NULL,
                                .status = current->status ? current->status : STATUS_CLIENT_LEFT,
                                .cache_status = current->cache_status,
                                .bytes_sent = current->bytes_sent,
                                .bytes_received = current->bytes_received,
                                .duration_us = duration_us,
                                .wall_ms = clock_wall_ms()};
    access_log_write(&asked->worker->parts->access_log, log->format, &entry);
}

void exchange_end(exchange *current) {
    list_remove(&current->in_review);
    if (current->answer) {
        exchange_record(current);
        current->answer->body.reader = NULL;
        reply_close(current->answer);
    }
    request_free(current->asked);
}
