#include "proxy/cache/freshness.h"

#include "base/http/http_date.h"

#define GUESS_MOST_MS (INT64_C(24) * 60 * 60 * 1000)

/* A step back of the clock up to this size is taken for ordinary correction. */
#define CLOCK_SLACK_MS 60000

bool field_date(const http_fields *fields, http_name id, int64_t now_ms, int64_t *date_s) {
    span text = http_fields_get(fields, id);
    return text.data && http_date_parse(text, now_ms / 1000, date_s);
}

bool freshness_is_stated(const http_fields *response, const directives *control) {
    return control->s_maxage_s != SECONDS_ABSENT || control->max_age_s != SECONDS_ABSENT ||
           (!control->is_targeted && http_fields_find(response, HTTP_EXPIRES));
}

/* RFC 9111 §4.2.1. */
static int64_t stated_lifetime_s(const http_fields *response, const directives *control,
                                 int64_t date_s) {
    if (control->s_maxage_s != SECONDS_ABSENT)
        return control->s_maxage_s;
    if (control->max_age_s != SECONDS_ABSENT)
        return control->max_age_s;
    int64_t expires_s;
    if (!field_date(response, HTTP_EXPIRES, date_s * 1000, &expires_s))
        return 0; /* §5.3 */
    return MIN(MAX(expires_s - date_s, 0), SECONDS_MOST);
}

/* RFC 9111 §4.2.2. */
static int64_t guessed_lifetime_ms(const http_fields *response, int64_t date_s) {
    int64_t modified_s;
    if (!field_date(response, HTTP_LAST_MODIFIED, date_s * 1000, &modified_s))
        return 0;
    return MIN(MAX(date_s - modified_s, 0) * 1000 / 10, GUESS_MOST_MS);
}

/* RFC 9111 §5.1: the first member counts, and an invalid one is ignored. */
int64_t freshness_age_field_s(const http_fields *response) {
    span rest = http_fields_get(response, HTTP_AGE), first;
    int64_t age_s = rest.data && http_list_next(&rest, &first) ? delta_seconds_parse(first) : 0;
    return MAX(age_s, 0);
}

freshness freshness_of(const http_fields *response, const directives *control, int64_t requested_ms,
                       int64_t received_ms) {
    int64_t date_s;
    if (!field_date(response, HTTP_DATE, received_ms, &date_s))
        date_s = received_ms / 1000;

    /* §4.2.3. Date is rounded down, so only the end of its second proves any age. */
    int64_t apparent_age_ms = received_ms - (date_s + 1) * 1000;
    int64_t corrected_age_ms =
        freshness_age_field_s(response) * 1000 + MAX(received_ms - requested_ms, 0);

    freshness made = {
        .received_ms = received_ms,
        .initial_age_ms = MAX(apparent_age_ms, corrected_age_ms),
        .stale_while_revalidate_ms = MAX(control->stale_while_revalidate_s, 0) * 1000,
        .stale_if_error_ms = control->stale_if_error_s * 1000,
        .is_stated = control->no_cache || freshness_is_stated(response, control),
        .forbids_stale = control->no_cache || control->must_revalidate || control->proxy_revalidate,
    };

    /* §5.2.2.10 makes s-maxage imply proxy-revalidate. An origin that also sends RFC 5861's
     * directives, as many frameworks do, has given the explicit permission of §4.2.4. */
    if (control->s_maxage_s != SECONDS_ABSENT) {
        made.forbids_stale |= made.stale_while_revalidate_ms == 0 && made.stale_if_error_ms <= 0;
        made.stale_if_error_ms = MAX(made.stale_if_error_ms, 0);
    }

    if (!made.is_stated)
        made.lifetime_ms = guessed_lifetime_ms(response, date_s);
    else if (!control->no_cache) /* §5.2.2.4 */
        made.lifetime_ms = stated_lifetime_s(response, control, date_s) * 1000;
    return made;
}

freshness freshness_without_wait(const freshness *stored, int64_t lookup_ms) {
    int64_t waited_ms = MAX(stored->received_ms - lookup_ms, 0);
    freshness earlier = *stored;
    earlier.received_ms -= waited_ms;
    earlier.initial_age_ms -= waited_ms;
    return earlier;
}

int64_t freshness_age_ms(const freshness *stored, int64_t now_ms) {
    int64_t resident_ms = now_ms - stored->received_ms;
    if (resident_ms < -CLOCK_SLACK_MS)
        return SECONDS_MOST * 1000; /* the clock was set back, so the age is unknown */
    return MAX(stored->initial_age_ms + resident_ms, 0);
}

int64_t freshness_lifetime_ms(const freshness *stored, const cache_route_options *options) {
    if (stored->is_stated)
        return stored->lifetime_ms;
    uint64_t route_lifetime_ms;
    if (cache_route_lifetime(options, stored->status, &route_lifetime_ms))
        return (int64_t)MIN(route_lifetime_ms, (uint64_t)SECONDS_MOST * 1000);
    return options->guess_lifetime ? stored->lifetime_ms : 0;
}

int64_t freshness_left_ms(const freshness *stored, const cache_route_options *options,
                          int64_t now_ms) {
    return freshness_lifetime_ms(stored, options) - freshness_age_ms(stored, now_ms);
}

/* Nobody has said that a response with no lifetime may be shared: the origin may guard it by the
 * client's address. So only the origin's own directives let it be served unconfirmed. */
static bool has_lifetime(const freshness *stored, const cache_route_options *options) {
    return stored->is_stated || freshness_lifetime_ms(stored, options) > 0;
}

/* RFC 9111 §5.2.1.1, §5.2.1.3 and §5.2.1.4. */
static bool request_demands_more(const directives *req_control, int64_t age_ms, int64_t left_ms) {
    return req_control->no_cache ||
           (req_control->max_age_s != SECONDS_ABSENT && age_ms >= req_control->max_age_s * 1000) ||
           (req_control->min_fresh_s != SECONDS_ABSENT &&
            left_ms < req_control->min_fresh_s * 1000);
}

reuse_verdict freshness_judge(const freshness *stored, const directives *req_control,
                              const cache_route_options *options, int64_t now_ms) {
    int64_t left_ms = freshness_left_ms(stored, options, now_ms);
    if (options->obey_client &&
        request_demands_more(req_control, freshness_age_ms(stored, now_ms), left_ms))
        return left_ms > 0 ? REUSE_REFUSED_BY_REQUEST : REUSE_REFUSED_STALE;
    if (left_ms > 0)
        return REUSE_FRESH;
    if (stored->forbids_stale)
        return REUSE_REFUSED_STALE; /* §4.2.4 */
    if (-left_ms < stored->stale_while_revalidate_ms)
        return REUSE_STALE_WHILE_REVALIDATING; /* RFC 5861 §3 */
    if (-left_ms < req_control->max_stale_s * 1000 && has_lifetime(stored, options))
        return REUSE_STALE_ACCEPTED; /* §5.2.1.2 */
    return REUSE_REFUSED_STALE;
}

/* RFC 5861 §4. */
bool freshness_covers_error(const freshness *stored, const directives *req_control,
                            const cache_route_options *options, unsigned status, int64_t now_ms) {
    if (status != 500 && status != 502 && status != 503 && status != 504)
        return false;
    int64_t allowed_ms = stored->stale_if_error_ms >= 0
                             ? stored->stale_if_error_ms
                             : (int64_t)MIN(options->stale_if_error_ms, (uint64_t)INT64_MAX);
    allowed_ms = has_lifetime(stored, options)
                     ? MAX(allowed_ms, req_control->stale_if_error_s * 1000)
                     : stored->stale_if_error_ms;
    return !stored->forbids_stale && allowed_ms > 0 &&
           -freshness_left_ms(stored, options, now_ms) < allowed_ms;
}
