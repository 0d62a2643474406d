#include "proxy/cache/storability.h"

#include "proxy/cache/range.h"

#define STORABILITY_NAME(id, name) name,
const char *const storability_verdict_names[] = {STORABILITY_VERDICTS(STORABILITY_NAME)};

/* RFC 9110 §15.1. */
static bool status_is_cacheable_by_default(unsigned status) {
    return status == 200 || status == 203 || status == 204 || status == 300 || status == 301 ||
           status == 308 || status == 404 || status == 405 || status == 410 || status == 414 ||
           status == 501;
}

/* Those that RFC 9110 §15 defines. */
static bool status_is_understood(unsigned status) {
    return (status >= 200 && status <= 205) || (status >= 300 && status <= 303) || status == 307 ||
           status == 308 || (status >= 400 && status <= 417) || status == 422 || status == 426 ||
           (status >= 500 && status <= 505);
}

/* `default_lifetime` does not make another status storable, but `lifetime_by_status` does. */
static bool is_listed(const cache_route_options *options, unsigned status) {
    const status_lifetime *listed = cache_route_find_status(options, status);
    return listed && listed->lifetime_ms > 0;
}

static bool is_endless(const http_fields *response) {
    span type = http_fields_get(response, HTTP_CONTENT_TYPE);
    return http_type_is_event_stream(type) ||
           span_starts_with_nocase(type, SPAN("multipart/x-mixed-replace"));
}

/* Some origins answer a range with its bytes and its Content-Range, but under a 200. */
static bool is_part(const http_head *response) {
    span range = http_fields_get(&response->fields, HTTP_CONTENT_RANGE);
    return span_starts_with_nocase(range, SPAN("bytes ")) &&
           !range_is_whole(range, response->content_length);
}

/* `*` never matches (§4.1). Of a list such as `Origin; Cookie` it is unknown what would. */
static bool varies_unknowably(const http_fields *response) {
    for (size_t i = 0; i < response->count; i++) {
        span names = response->items[i].id == HTTP_VARY ? response->items[i].value : SPAN("");
        for (span name; http_list_next(&names, &name);)
            if (span_equal(name, SPAN("*")) || !http_is_token(name))
                return true;
    }
    return false;
}

bool storability_allows_credentials(const directives *control) {
    return control->is_public || control->must_revalidate || control->s_maxage_s != SECONDS_ABSENT;
}

bool storability_is_invited(const http_fields *response, const directives *control) {
    return control->is_public || freshness_is_stated(response, control);
}

static bool expires_later(const http_fields *response) {
    int64_t date_s, expires_s;
    if (!field_date(response, HTTP_DATE, 0, &date_s))
        date_s = 0;
    return field_date(response, HTTP_EXPIRES, date_s * 1000, &expires_s) && expires_s > date_s;
}

/* Whether a later request could gain anything: a hit, a 304, or a stand-in for an error. */
static bool is_useful(const http_fields *response, const directives *control,
                      uint64_t route_lifetime_ms) {
    if (http_fields_find(response, HTTP_ETAG) || http_fields_find(response, HTTP_LAST_MODIFIED))
        return true;
    if (control->no_cache)
        return false;
    if (control->stale_while_revalidate_s > 0 || control->stale_if_error_s > 0)
        return true;
    if (!freshness_is_stated(response, control))
        return route_lifetime_ms > 0;
    int64_t max_age_s =
        control->s_maxage_s != SECONDS_ABSENT ? control->s_maxage_s : control->max_age_s;
    return max_age_s == SECONDS_ABSENT ? expires_later(response) : max_age_s > 0;
}

/* RFC 9111 §4.2.2 would allow all of these, but they hint at a response that is personal. */
static storability_verdict judge_unstated(const storability_request *traits,
                                          const http_fields *response, uint64_t route_lifetime_ms) {
    if (http_fields_find(response, HTTP_SET_COOKIE))
        return REFUSED_SET_COOKIE;
    if (traits->has_cookie && route_lifetime_ms == 0)
        return REFUSED_COOKIE;
    if (traits->has_identity_header && route_lifetime_ms == 0)
        return REFUSED_CREDENTIALS;
    if (http_fields_have_token(response, HTTP_PRAGMA, SPAN("no-cache")))
        return REFUSED_NO_LIFETIME;
    return STORABLE;
}

storability_verdict storability_judge(const storability_request *traits, const http_head *response,
                                      const directives *control,
                                      const cache_route_options *options) {
    const http_fields *fields = &response->fields;
    if (control->no_store && !control->must_understand)
        return REFUSED_NO_STORE; /* §5.2.2.5 */
    if (control->is_private)
        return REFUSED_PRIVATE; /* §5.2.2.7 */
    if (!traits->is_get)
        return REFUSED_METHOD; /* §3 */
    if (cache_status_is_never_stored(response->status) || is_part(response) ||
        (control->must_understand && !status_is_understood(response->status)))
        return REFUSED_STATUS; /* §3, §5.2.2.3 */
    if (traits->no_store)
        return REFUSED_REQUEST_NO_STORE; /* §5.2.1.5 */
    if (traits->has_credentials && !storability_allows_credentials(control))
        return REFUSED_CREDENTIALS; /* §3.5 */
    if (is_endless(fields))
        return REFUSED_EVENT_STREAM;
    if (http_fields_find(fields, HTTP_TRAILER))
        return REFUSED_TRAILERS; /* a hit would announce trailers and have none */

    uint64_t route_lifetime_ms;
    cache_route_lifetime(options, response->status, &route_lifetime_ms);
    bool is_invited = storability_is_invited(fields, control);
    if (!is_invited && !status_is_cacheable_by_default(response->status) &&
        !is_listed(options, response->status))
        return REFUSED_STATUS; /* §3 */
    if (!is_useful(fields, control, route_lifetime_ms))
        return REFUSED_NO_LIFETIME;
    if (varies_unknowably(fields))
        return REFUSED_VARY_STAR;
    return is_invited ? STORABLE : judge_unstated(traits, fields, route_lifetime_ms);
}

bool storability_is_particular(storability_verdict refusal, unsigned status) {
    bool answers_a_condition = status == 206 || status == 304 || status == 412 || status == 416;
    return refusal == REFUSED_METHOD || refusal == REFUSED_REQUEST_NO_STORE ||
           refusal == REFUSED_PURGED || (refusal == REFUSED_STATUS && answers_a_condition);
}

bool storability_keeps_field(const http_field *field, const http_fields *response,
                             const directives *control) {
    switch (field->id) {
    case HTTP_SET_COOKIE: /* for the one client whose request produced it */
    case HTTP_AGE:        /* written afresh for each use */
    case HTTP_PROXY_AUTHENTICATE:
    case HTTP_PROXY_AUTHORIZATION:
        return false;
    default:
        return !span_equal_nocase(field->name, SPAN("Set-Cookie2")) &&
               !span_equal_nocase(field->name, SPAN("Authentication-Info")) &&
               !span_equal_nocase(field->name, SPAN("Proxy-Authentication-Info")) &&
               !(control->withholds_fields && directives_withhold(response, field->name));
    }
}
