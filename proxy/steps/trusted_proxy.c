#include "proxy/steps/trusted_proxy.h"

#include "base/core/buffer.h"
#include "base/http/url.h"
#include "proxy/message/forged_fields.h"

/* Proxies of the operator's that one request may have crossed. */
enum { MOST_HOPS = 32 };

static bool is_trusted(const request *req, const address *source) {
    return req->requester->methods->is_trusted_proxy(req->requester, req->generation, source);
}

bool trusted_proxy_sent(const request *req) {
    return req->requester && is_trusted(req, &req->client.peer);
}

/* Takes the last element off a list. Quotes mean nothing here: the client writes the beginning of
 * the list, and an open quote must not hide what the proxy appended. */
static span take_last(span *values) {
    span element = {0};
    while (values->size > 0 && element.size == 0) {
        const char *comma = memrchr(values->data, ',', values->size);
        size_t start = comma ? (size_t)(comma - values->data) + 1 : 0;
        element = span_trim(span_after(*values, start));
        values->size = comma ? start - 1 : 0;
    }
    return element;
}

/* Some proxies add the client's port: `192.0.2.1:4711`, `[2001:db8::1]:4711`. */
static bool parse_hop(span text, address *hop) {
    span host;
    uint16_t port;
    if (address_from_host(hop, text, 0))
        return true;
    if (!url_split_authority(text, &host, &port))
        return false;
    if (host.data[0] == '[')
        host = span_make(host.data + 1, host.size - 2);
    return address_from_host(hop, host, port);
}

/* The client is the last address that is no trusted proxy; all before it is the client's own word.
 * Returns how many trusted proxies the request has crossed. */
static size_t believe_address(request *req) {
    span chain = req->forwarded_for;
    size_t hops = 0;
    for (address hop; hops < MOST_HOPS && parse_hop(take_last(&chain), &hop);) {
        req->remote_addr = hop;
        hops++;
        if (!is_trusted(req, &hop))
            break;
    }
    if (hops > 0)
        req->remote_addr_text =
            arena_copy(&req->arena, span_of(address_format_host(&req->remote_addr).text));
    return MAX(hops, 1);
}

/* Where each proxy has appended a value, this picks that of the one which the client reached. */
static span outermost_value(request *req, span name, size_t hops) {
    span values = http_fields_joined(&req->head.fields, &req->arena, name), value = {0};
    for (span next; hops > 0 && (next = take_last(&values)).size > 0; hops--)
        value = next;
    return value;
}

static bool believe_scheme(request *req, span scheme) {
    bool is_secure =
        span_equal_nocase(scheme, SPAN("https")) || span_equal_nocase(scheme, SPAN("wss"));
    if (!is_secure && !span_equal_nocase(scheme, SPAN("http")) &&
        !span_equal_nocase(scheme, SPAN("ws")))
        return false;
    req->is_https = is_secure;
    return true;
}

static uint16_t port_of_url(const request *req) {
    uint16_t usual = req->is_https ? 443 : 80;
    return req->port != 0 ? req->port : usual;
}

refusal trusted_proxy_believe(request *req) {
    req->forwarded_for =
        http_fields_joined(&req->head.fields, &req->arena, SPAN("X-Forwarded-For"));
    size_t hops = believe_address(req);
    bool names_scheme = believe_scheme(req, outermost_value(req, SPAN("X-Forwarded-Proto"), hops));

    span authority = outermost_value(req, SPAN("X-Forwarded-Host"), hops);
    if (authority.size > 0) {
        if (!request_set_authority(req, authority))
            return REFUSAL_BAD_HOST;
        http_fields_set(&req->head.fields, &req->arena, HTTP_HOST, authority);
    }

    uint64_t port;
    if (span_to_u64(outermost_value(req, SPAN("X-Forwarded-Port"), hops), &port) && port > 0 &&
        port <= UINT16_MAX)
        req->server_port = (uint16_t)port;
    else if (names_scheme || authority.size > 0)
        req->server_port = port_of_url(req);
    return REFUSAL_NONE;
}

/* Whether an origin could answer otherwise for this field than the URL alone would have it. */
static bool is_extra(const request *req, const http_field *field) {
    uint64_t port;
    if (span_equal_nocase(field->name, SPAN("X-Forwarded-Port")))
        return !span_to_u64(field->value, &port) || port != port_of_url(req);
    if (span_equal_nocase(field->name, SPAN("X-Forwarded-Server")))
        return false; /* the proxy's own name */
    static const span prefixes[] = {SPAN_INIT("X-Forwarded-"),   SPAN_INIT("X-Original-Host"),
                                    SPAN_INIT("X-Original-URL"), SPAN_INIT("X-Rewrite-URL"),
                                    SPAN_INIT("X-Url-Scheme"),   SPAN_INIT("Front-End-Https")};
    for (size_t i = 0; i < COUNT_OF(prefixes); i++)
        if (span_starts_with_nocase(field->name, prefixes[i]))
            return true;
    return field_name_identifies_user(field->name);
}

void trusted_proxy_note_extras(request *req) {
    buffer lines = {0};
    for (size_t i = 0; i < req->head.fields.count; i++) {
        const http_field *field = &req->head.fields.items[i];
        if (is_extra(req, field))
            buffer_printf(&lines, "%.*s:%.*s\n", SPAN_ARG(field->name), SPAN_ARG(field->value));
    }
    req->forwarded_extras = arena_copy(&req->arena, buffer_span(&lines));
    buffer_free(&lines);
}
