/* How old a stored response is, and whether it may be reused (RFC 9111 §4.2, RFC 5861). No I/O:
 * times are wall-clock milliseconds that the caller passes in. */
#pragma once

#include "proxy/cache/directives.h"
#include "proxy/cache/options.h"

/* Worked out once, when a response arrives, and stored with it. */
typedef struct freshness {
    int64_t received_ms, initial_age_ms;
    int64_t lifetime_ms; /* as the origin stated it, or as guessed; 0 for no-cache */
    int64_t stale_while_revalidate_ms;
    int64_t stale_if_error_ms; /* negative if the origin did not say */
    unsigned status;           /* of the response; set by variant_read */
    bool is_stated;            /* by the origin; otherwise the route's options decide */
    bool forbids_stale;
} freshness;

typedef enum reuse_verdict {
    REUSE_FRESH,
    REUSE_STALE_ACCEPTED,           /* the request's max-stale covers it */
    REUSE_STALE_WHILE_REVALIDATING, /* serve it, and revalidate in the background */
    REUSE_REFUSED_STALE,
    REUSE_REFUSED_BY_REQUEST, /* fresh, but not as fresh as the request demands */
} reuse_verdict;

/* Whether the origin gave a lifetime, valid or not. */
bool freshness_is_stated(const http_fields *response, const directives *control);

/* What Age says; 0 if it is absent or invalid. */
int64_t freshness_age_field_s(const http_fields *response);

freshness freshness_of(const http_fields *response, const directives *control, int64_t requested_ms,
                       int64_t received_ms);

/* The freshness as seen by a request that arrived at `lookup_ms` and waited for this response. The
 * wait adds nothing to the age, and is not mistaken for a clock that was set back. */
freshness freshness_without_wait(const freshness *stored, int64_t lookup_ms);

int64_t freshness_age_ms(const freshness *stored, int64_t now_ms);

/* The lifetime on this route: the stated one, the route's default, or a guess if the route allows
 * one. Otherwise 0. */
int64_t freshness_lifetime_ms(const freshness *stored, const cache_route_options *options);

/* The time until it is stale; negative once it is. */
int64_t freshness_left_ms(const freshness *stored, const cache_route_options *options,
                          int64_t now_ms);

reuse_verdict freshness_judge(const freshness *stored, const directives *req_control,
                              const cache_route_options *options, int64_t now_ms);

/* Whether the response may stand in for an answer with this status. */
bool freshness_covers_error(const freshness *stored, const directives *req_control,
                            const cache_route_options *options, unsigned status, int64_t now_ms);

/* The first field of that name as a date, in seconds. False if it is absent or malformed. */
MUST_USE bool field_date(const http_fields *fields, http_name id, int64_t now_ms, int64_t *date_s);
