#include "proxy/server/exchange.h"

#include "base/core/clock.h"
#include "proxy/pipeline/pipeline.h"
#include "proxy/server/access_log.h"
#include "proxy/server/event_streams.h"
#include "proxy/server/request_counters.h"

/* What web servers log for a client that left before its reply began. */
enum { STATUS_CLIENT_LEFT = 499 };

void *exchange_create(client_connection *conn, size_t size) {
    server_context *server = conn->server;
    request *req = request_create(server->loop, &server->dates, server_generation_now(server));
    request_set_client(req, &conn->identity);
    req->requester = &conn->requester;
    client_exchange *exchange = arena_zeroed(&req->arena, size);
    exchange->conn = conn;
    exchange->req = req;
    return exchange;
}

static const site_set *sites_of(const request *req) {
    return &server_settings_of(req->generation)->sites;
}

void exchange_start(client_exchange *exchange) {
    request *req = exchange->req;
    exchange->target = req->head.target;
    exchange->reply =
        pipeline_start(exchange->conn->server->pipeline, sites_of(req), req, exchange->reader);
    if (req->site)
        recheck_add(&exchange->recheck, exchange->conn, req);
}

void exchange_refuse(client_exchange *exchange, refusal reason, const char *cause) {
    ASSERT(exchange->status == 0);
    if (exchange->reply)
        reply_close(exchange->reply);
    exchange->reply = pipeline_refuse(exchange->conn->server->pipeline, sites_of(exchange->req),
                                      exchange->req, reason, cause);
}

static void take_final_head(client_exchange *exchange, http_head *head) {
    exchange->status = head->status;
    exchange->sends_body = http_status_allows_body(head->status) &&
                           !span_equal(exchange->req->head.method, SPAN("HEAD"));
    /* The answer to a POST, such as a generated text, comes to an end and cannot be asked for
     * again. */
    if (head->content_length == HTTP_LENGTH_UNKNOWN &&
        http_type_is_event_stream(http_fields_get(&head->fields, HTTP_CONTENT_TYPE)) &&
        span_equal(exchange->req->head.method, SPAN("GET")))
        exchange->reply =
            event_stream_track(exchange->conn->server, exchange->req, exchange->reply);
    /* RFC 9110 §8.6. A 304's length would be that of the 200, but origins write 0 for no body. */
    if (head->status < 200 || head->status == 204 ||
        (head->status == 304 && head->content_length == 0))
        head->content_length = HTTP_LENGTH_UNKNOWN;
}

pull_status exchange_head(client_exchange *exchange, http_head **head) {
    pull_status status = reply_head(exchange->reply, head);
    if (status == PULL_READY && !reply_head_is_interim(*head))
        take_final_head(exchange, *head);
    return status;
}

bool exchange_body_is_too_large(const client_exchange *exchange, size_t size) {
    const route *route_config = exchange->req->route;
    return route_config &&
           body_limit_is_passed(&route_config->body_limit, exchange->bytes_received + size);
}

static void exchange_record(const client_exchange *exchange) {
    request *req = exchange->req;
    uint64_t duration_us = loop_now_us(req->loop) - req->started_us;
    const ended_request ended = {.req = req,
                                 .reply = exchange->reply,
                                 .status = exchange->status,
                                 .bytes_sent = exchange->bytes_sent,
                                 .bytes_received = exchange->bytes_received,
                                 .duration_us = duration_us};
    request_counters_note(&ended, exchange->conn->server->worker_index);
    if (request_options(req)->coalesces_events)
        coalescing_note_request(&exchange->conn->server->coalescing, req->loop, duration_us);
    if (grpc_is_call(req))
        grpc_count_call(req);

    const access_log_options *log = req->route  ? &req->route->access_log
                                    : req->site ? &req->site->whole.access_log
                                                : &request_options(req)->access_log;
    if (!log->file)
        return;
    const tls_connection *tls = exchange->conn->stream.tls;
    const access_entry entry = {.req = req,
                                .target =
                                    exchange->target.data ? exchange->target : req->head.target,
                                .tls = tls ? tls_connection_facts(tls) : NULL,
                                .status = exchange->status ? exchange->status : STATUS_CLIENT_LEFT,
                                .bytes_sent = exchange->bytes_sent,
                                .bytes_received = exchange->bytes_received,
                                .duration_us = duration_us,
                                .wall_ms = clock_wall_ms()};
    access_log_write(log, &entry);
}

void exchange_end(client_exchange *exchange) {
    list_remove(&exchange->recheck.link);
    if (exchange->reply) {
        exchange_record(exchange);
        reply_close(exchange->reply);
    }
    request_free(exchange->req);
}
