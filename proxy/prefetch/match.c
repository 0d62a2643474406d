#include "proxy/prefetch/match.h"

#include "base/core/buffer.h"
#include "proxy/message/forged_fields.h"
#include "proxy/prefetch/cookies.h"

/* Prefixes the part with its length, so that no two lists of parts give one key. */
static void key_append(buffer *key, span part) {
    buffer_append_vector(key, part, 4);
}

span match_key(memory_arena *arena, const request *req, const prefetch_options *rules) {
    const http_fields *fields = &req->head.fields;
    const http_fields *credentials = request_sent_credentials(req);
    buffer key = {0};
    buffer_append_integer(&key, req->is_https, 1);
    buffer_append_integer(&key, req->port, 2);
    key_append(&key, req->host);
    key_append(&key, req->fallback_site_name);
    key_append(&key, req->site_listener);
    key_append(&key, req->head.target);
    key_append(&key, address_host_bytes(&req->remote_addr));
    key_append(&key, req->forwarded_for);
    key_append(&key, req->forwarded_extras);
    key_append(&key, req->client.certificate);
    key_append(&key, cookies_canonical(arena, credentials));
    key_append(&key, http_fields_joined(credentials, arena, http_name_text(HTTP_AUTHORIZATION)));
    for (size_t i = 0; i < rules->match_headers.count; i++) {
        span name = span_of(rules->match_headers.items[i]);
        key_append(&key, name);
        key_append(&key, http_name_of(name) == HTTP_TLSFARM_SESSION
                             ? req->client.session_handle
                             : http_fields_joined(fields, arena, name));
    }
    span copy = arena_copy(arena, buffer_span(&key));
    buffer_free(&key);
    return copy;
}

bool match_request_is_plain(const request *req) {
    const http_fields *fields = &req->head.fields;
    return span_equal(req->head.method, SPAN("GET")) && !req->body && req->upgrade.size == 0 &&
           !http_fields_find(fields, HTTP_RANGE) && !http_fields_find(fields, HTTP_IF_MATCH) &&
           !http_fields_find(fields, HTTP_IF_UNMODIFIED_SINCE);
}

bool match_reply_is_usable(const http_head *head) {
    static const unsigned statuses[] = {200, 203, 204, 301, 302, 303, 307, 308, 404, 410};
    if (http_fields_have_token(&head->fields, HTTP_VARY, SPAN("*")))
        return false; /* RFC 9111 §4.1 */
    for (size_t i = 0; i < COUNT_OF(statuses); i++)
        if (head->status == statuses[i])
            return true;
    return false;
}

static bool header_is_same(span name, const match_variant *fetched, request *req) {
    if (http_name_of(name) == HTTP_COOKIE)
        return true; /* The key and is_same_user compare them, in any order. */
    if (http_name_of(name) == HTTP_TLSFARM_SESSION)
        return span_equal(fetched->session_handle, req->client.session_handle);
    span ours = http_fields_joined(&fetched->fields, &req->arena, name);
    span theirs = http_fields_joined(&req->head.fields, &req->arena, name);
    return ours.data && theirs.data ? span_equal(ours, theirs) : ours.data == theirs.data;
}

/* Whether `forward_auth` told the origin the same about both requests. The key cannot hold that,
 * since it is made before the prefetch has met the guards of its own route. */
static bool is_same_user(const match_variant *fetched, request *req) {
    for (size_t i = 0; req->auth_fields && i < req->auth_fields->count; i++)
        if (!header_is_same(req->auth_fields->items[i], fetched, req))
            return false;
    return header_is_same(http_name_text(HTTP_AUTHORIZATION), fetched, req) &&
           span_equal(cookies_canonical(&req->arena, &fetched->fields),
                      cookies_canonical(&req->arena, &req->head.fields));
}

bool match_reply_fits(const http_head *head, const match_variant *fetched, request *req) {
    if (!span_equal(fetched->partition, req->partition) ||
        (req->auth && !is_same_user(fetched, req)))
        return false;
    span names = http_fields_joined(&head->fields, &req->arena, http_name_text(HTTP_VARY)), name;
    while (http_list_next(&names, &name))
        if (!header_is_same(name, fetched, req))
            return false; /* RFC 9111 §4.1 */
    /* An origin that forbids storing has had no reason to send Vary. */
    span coding = http_fields_get(&head->fields, HTTP_CONTENT_ENCODING);
    return coding.size == 0 ||
           http_fields_have_token(&req->head.fields, HTTP_ACCEPT_ENCODING, coding) ||
           header_is_same(http_name_text(HTTP_ACCEPT_ENCODING), fetched, req);
}
