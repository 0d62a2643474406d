#include "proxy/steps/request_check.h"

#include "base/http/url.h"
#include "proxy/message/upgrade.h"

/* A chain of this many of our proxies is a loop. */
enum { MOST_HOPS = 8 };

static bool is_identity_name(http_name id) {
    return id == HTTP_X_FORWARDED_FOR || id == HTTP_X_FORWARDED_PROTO ||
           id == HTTP_X_FORWARDED_HOST || id == HTTP_FORWARDED || id == HTTP_CLIENT_CERT ||
           id == HTTP_CLIENT_CERT_CHAIN || id == HTTP_TLSFARM_SESSION;
}

bool request_field_is_forged(const http_field *field) {
    if (field->id != HTTP_OTHER)
        return is_identity_name(field->id);

    /* CGI and its heirs turn Client_Cert and Client.Cert into the same variable as Client-Cert. */
    char spelt[sizeof "X-Forwarded-Proto"];
    if (field->name.size >= sizeof spelt ||
        !(span_has(field->name, '_') || span_has(field->name, '.')))
        return false;
    for (size_t i = 0; i < field->name.size; i++)
        spelt[i] =
            (char)(field->name.data[i] == '_' || field->name.data[i] == '.' ? '-'
                                                                            : field->name.data[i]);
    return is_identity_name(http_name_of(span_make(spelt, field->name.size)));
}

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
    span host;
    if (!url_split_authority(req->authority, &host, &req->port))
        return REFUSAL_BAD_HOST;
    req->host = url_canonical_host(&req->arena, host);
    return REFUSAL_NONE;
}

/* RFC 9110 §10.1.1 */
static refusal check_expectation(request *req) {
    http_fields *fields = &req->head.fields;
    bool applies = req->head.version != HTTP_1_0;
    if (applies && !span_equal_nocase(http_fields_joined(fields, &req->arena, SPAN("Expect")),
                                      SPAN("100-continue")))
        return REFUSAL_EXPECTATION;
    if (!applies || !req->body)
        http_fields_remove(fields, HTTP_EXPECT);
    return REFUSAL_NONE;
}

static bool is_looping(request *req) {
    size_t hops = 0;
    span via = http_fields_joined(&req->head.fields, &req->arena, SPAN("Via"));
    for (span hop; http_list_next(&via, &hop);)
        hops += span_ends_with(hop, SPAN(" tlsfarm"));
    return hops >= MOST_HOPS;
}

static void remove_forged_fields(http_fields *fields) {
    size_t kept = 0;
    for (size_t i = 0; i < fields->count; i++)
        if (!request_field_is_forged(&fields->items[i]))
            fields->items[kept++] = fields->items[i];
    fields->count = kept;
}

refusal request_check(request *req, bool trusts_forwarded_for) {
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
    if (trusts_forwarded_for)
        req->forwarded_for = http_fields_joined(fields, &req->arena, SPAN("X-Forwarded-For"));
    http_fields_remove_hop_by_hop(fields);
    remove_forged_fields(fields);
    return reason;
}
