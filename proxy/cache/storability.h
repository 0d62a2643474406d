/* Whether a shared cache may store a response (RFC 9111 §3), and whether it is worth it. No I/O. */
#pragma once

#include "proxy/cache/freshness.h"

#define STORABILITY_VERDICTS(X)                                                                    \
    X(STORABLE, NULL)                                                                              \
    X(REFUSED_METHOD, "method")                                                                    \
    X(REFUSED_STATUS, "status")                                                                    \
    X(REFUSED_REQUEST_NO_STORE, "request-no-store")                                                \
    X(REFUSED_NO_STORE, "no-store")                                                                \
    X(REFUSED_PRIVATE, "private")                                                                  \
    X(REFUSED_CREDENTIALS, "credentials")                                                          \
    X(REFUSED_VARY_STAR, "vary-star")                                                              \
    X(REFUSED_EVENT_STREAM, "event-stream")                                                        \
    X(REFUSED_TRAILERS, "trailers")                                                                \
    X(REFUSED_SET_COOKIE, "set-cookie")                                                            \
    X(REFUSED_COOKIE, "cookie")                                                                    \
    X(REFUSED_NO_LIFETIME, "no-lifetime")                                                          \
    /* The rest come from the fill or the miss path. */                                            \
    X(REFUSED_ORIGIN_FAILED, "origin-failed")                                                      \
    X(REFUSED_TOO_LARGE, "too-large")                                                              \
    X(REFUSED_BUSY, "busy")                                                                        \
    X(REFUSED_LATELY_UNCACHEABLE, "lately-uncacheable")                                            \
    X(REFUSED_PURGED, "purged")

#define STORABILITY_ENUMERATOR(id, name) id,
typedef enum storability_verdict {
    STORABILITY_VERDICTS(STORABILITY_ENUMERATOR) STORABILITY_VERDICT_COUNT
} storability_verdict;

/* For Cache-Status and the counters; NULL for STORABLE. */
extern const char *const storability_verdict_names[STORABILITY_VERDICT_COUNT];

/* What the rules need to know of the request. */
typedef struct storability_request {
    bool is_get;
    bool has_credentials;     /* Authorization, a client certificate, or a guard that it passed */
    bool has_identity_header; /* such as X-Api-Key; see cache_lookup_traits */
    bool has_cookie, no_store;
} storability_request;

/* `control` are the directives of `response`. */
storability_verdict storability_judge(const storability_request *traits, const http_head *response,
                                      const directives *control,
                                      const cache_route_options *options);

/* Whether the origin has said that the response may be stored. If so, the request's cookie and
 * identity headers do not count against it. */
bool storability_is_invited(const http_fields *response, const directives *control);

/* Whether a refusal concerns this one request, and so tells nothing of what the next will get. */
bool storability_is_particular(storability_verdict refusal, unsigned status);

/* Whether the origin lets a response be shared although credentials were involved (§3.5). */
bool storability_allows_credentials(const directives *control);

/* Whether a field of the response is kept with it (§3.1). */
bool storability_keeps_field(const http_field *field, const http_fields *response,
                             const directives *control);
