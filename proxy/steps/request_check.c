#include "proxy/steps/request_check.h"

#include "base/http/url.h"
#include "proxy/message/forged_fields.h"
#include "proxy/message/upgrade.h"
#include "proxy/steps/trusted_proxy.h"

/* A chain of this many of our proxies is a loop. */
enum { MOST_HOPS = 8 };

/* RFC 9112 §3.2.2: a whole URL as the target overrides Host. */
static refusal take_absolute_target(request *req) {
    url parts;
    if (!url_split(req->head.target, &parts) || !(span_equal_nocase(parts.scheme, SPAN("http")) ||
                                                  span_equal_nocase(parts.scheme, SPAN("https"))))
        return REFUSAL_BAD_TARGET;
    req->head.target = span_starts_with(parts.target, SPAN("/"))
                           ? parts.target
                           : arena_join(&req->arena, SPAN("/"), SPAN(""), parts.target);
    req->authority = parts.authority;
    http_fields_set(&req->head.fields, &req->arena, HTTP_HOST, parts.authority);
    return REFUSAL_NONE;
}

static refusal check_target(request *req, size_t host_lines) {
    http_head *head = &req->head;
    if (host_lines > 1 || (host_lines == 0 && head->version != HTTP_1_0))
        return REFUSAL_BAD_HOST;
    req->authority = http_fields_get(&head->fields, HTTP_HOST);
    bool is_asterisk =
        span_equal(head->target, SPAN("*")) && span_equal(head->method, SPAN("OPTIONS"));
    if (!span_starts_with(head->target, SPAN("/")) && !is_asterisk &&
        take_absolute_target(req) != REFUSAL_NONE)
        return REFUSAL_BAD_TARGET;
    if (!req->authority.data)
        return REFUSAL_NONE; /* HTTP/1.0: the site will lend its name */
    return request_set_authority(req, req->authority) ? REFUSAL_NONE : REFUSAL_BAD_HOST;
}

/* RFC 9110 §10.1.1. What is left is one `Expect: 100-continue`, or none. */
static refusal check_expectation(request *req) {
    http_fields *fields = &req->head.fields;
    span expectations = req->head.version == HTTP_1_0
                            ? SPAN("")
                            : http_fields_joined(fields, &req->arena, SPAN("Expect"));
    bool expects_continue = false;
    for (span one; http_list_next(&expectations, &one); expects_continue = true)
        if (!span_equal_nocase(one, SPAN("100-continue")))
            return REFUSAL_EXPECTATION;
    http_fields_remove(fields, HTTP_EXPECT);
    if (expects_continue && req->body)
        http_fields_add(fields, &req->arena, HTTP_EXPECT, SPAN("100-continue"));
    return REFUSAL_NONE;
}

static bool is_looping(request *req) {
    size_t hops = 0;
    span via = http_fields_joined(&req->head.fields, &req->arena, SPAN("Via"));
    for (span hop; http_list_next(&via, &hop);)
        hops += span_ends_with(hop, SPAN(" tlsfarm"));
    return hops >= MOST_HOPS;
}

static refusal check_forwarded_fields(request *req) {
    bool is_trusted = trusted_proxy_sent(req);
    refusal reason = is_trusted ? trusted_proxy_believe(req) : REFUSAL_NONE;
    http_fields_remove_hop_by_hop(&req->head.fields);
    forged_fields_remove(&req->head.fields, is_trusted);
    if (is_trusted)
        trusted_proxy_note_extras(req);
    return reason;
}

refusal request_check(request *req) {
    http_fields *fields = &req->head.fields;
    uint16_t lines[HTTP_NAME_COUNT] = {0};
    for (size_t i = 0; i < fields->count; i++)
        lines[fields->items[i].id]++;

    if (span_equal(req->head.method, SPAN("CONNECT")))
        return REFUSAL_CONNECT;
    refusal reason = check_target(req, lines[HTTP_HOST]);
    if (reason == REFUSAL_NONE && lines[HTTP_EXPECT])
        reason = check_expectation(req);
    if (reason == REFUSAL_NONE && lines[HTTP_VIA] && is_looping(req))
        reason = REFUSAL_LOOP;

    if (lines[HTTP_UPGRADE])
        req->upgrade = upgrade_offer(req);
    if (lines[HTTP_TE])
        req->accepts_trailers = http_fields_have_token(fields, HTTP_TE, SPAN("trailers"));
    if (!forged_fields_exist(fields)) {
        http_fields_remove_hop_by_hop(fields);
        return reason;
    }
    refusal forwarding = check_forwarded_fields(req);
    return reason != REFUSAL_NONE ? reason : forwarding;
}

/* A clone, which has no requester, was made of a request that had been checked. */
static step_result check_request(step_call *call) {
    request *req = call->req;
    return req->is_tcp || !req->requester ? STEP_PASS : step_refuse(call, request_check(req));
}

const step request_check_step = {.name = "request_check", .run = check_request};
