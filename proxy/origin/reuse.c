#include "proxy/origin/reuse.h"

/* These schemes log in the connection rather than the request (RFC 4559 §6). */
static bool logs_connection_in(const http_fields *fields) {
    for (size_t i = 0; i < fields->count; i++) {
        const http_field *field = &fields->items[i];
        if (field->id == HTTP_AUTHORIZATION &&
            (span_starts_with_nocase(field->value, SPAN("NTLM")) ||
             span_starts_with_nocase(field->value, SPAN("Negotiate"))))
            return true;
    }
    return false;
}

/* A POST that crosses the origin's close cannot be repeated, so we close well before the time that
 * `Keep-Alive: timeout=N` announces. */
static uint64_t announced_idle_ms(const http_fields *fields) {
    span rest = http_fields_get(fields, HTTP_KEEP_ALIVE);
    for (span value; http_list_next(&rest, &value);) {
        uint64_t seconds;
        if (span_equal_nocase(span_cut(&value, '='), SPAN("timeout")) &&
            span_to_u64(value, &seconds))
            return MIN(seconds, UINT32_MAX) * 750;
    }
    return UINT64_MAX;
}

uint64_t reuse_idle_ms(const request *req, const http_fields *fields, const pool_options *options) {
    /* An origin that expects no body may take one for the next request (RFC 9110 §9.3.1). */
    bool has_unexpected_body = req->body && http_method_is_safe(req->head.method);
    if (options->proxy_protocol || has_unexpected_body || logs_connection_in(&req->head.fields))
        return 0;
    return MIN(options->idle_timeout_ms, announced_idle_ms(fields));
}
