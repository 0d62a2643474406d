/* Reads Cache-Control (RFC 9111 §5.2) and CDN-Cache-Control (RFC 9213). No I/O. */
#pragma once

#include "base/http/http_message.h"

/* For a directive that was not given. */
#define SECONDS_ABSENT (-1)

/* What every larger number of seconds counts as (RFC 9111 §1.2.2). */
#define SECONDS_MOST INT64_C(2147483648)

/* The directives of a request or of a response. A malformed number counts as 0, and if a directive
 * is repeated the smaller number counts, so that bad input never makes a response fresher. */
typedef struct directives {
    int64_t max_age_s, s_maxage_s, max_stale_s, min_fresh_s;
    int64_t stale_while_revalidate_s, stale_if_error_s;
    bool no_cache, no_store, is_private, is_public, only_if_cached;
    bool must_revalidate, proxy_revalidate, must_understand;

    /* no-cache or private names fields; the flags above are only for the forms that name none. */
    bool withholds_fields;

    /* They come from CDN-Cache-Control, which also overrides Expires. */
    bool is_targeted;
} directives;

/* `Pragma: no-cache` counts where there is no Cache-Control. */
directives directives_of_request(const http_fields *fields);
directives directives_of_response(const http_fields *fields);

/* Whether the response's `no-cache="..."` or `private="..."` names this field. */
bool directives_withhold(const http_fields *response, span field_name);

/* RFC 9111 §1.2.2; SECONDS_ABSENT unless `text` is all digits. */
int64_t delta_seconds_parse(span text);
