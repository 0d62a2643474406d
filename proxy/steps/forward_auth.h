/* Asks a service, such as Authelia or oauth2-proxy, whether a request may pass. A 2xx lets it; a
 * 3xx or 4xx goes to the client; anything else, or no answer, is a 502 or 504. */
#pragma once

#include "proxy/message/filter.h"
#include "proxy/message/forged_fields.h"
#include "proxy/message/step.h"
#include "proxy/origin/upstream.h"

typedef struct auth_url {
    origin_url server;
    span authority, target;
} auth_url;

typedef struct forward_auth_options {
    const auth_url *url; /* NULL: off */
    field_names copy_headers;
    const char *sign_in; /* NULL: a 401 goes to the client */
    const char *ca_file;
    uint64_t timeout_ms;
    upstream *service; /* not a key; see forward_auth_prepare */
} forward_auth_options;

extern const option_table forward_auth_option_table;

/* Once a route has all that it inherits: makes `service`, unless the guard is off. */
void forward_auth_prepare(forward_auth_options *options, const pool_options *route_pool,
                          memory_arena *arena);

/* Whether a client may send a field that is in `copy_headers`: the service reads it, and replaces
 * it afterwards. */
bool forward_auth_is_credential(span name);

/* The request that the service gets about `req`. The caller frees it. */
request *forward_auth_request(request *req, const forward_auth_options *options);

/* Its context is an `origin_worker`. */
extern const step forward_auth_step;

/* Removes the client's own copies of the fields that `copy_headers` names. It runs for the whole
 * site, since a route with no guard often leads to the same application. Its options are
 * `field_names`. */
extern const step auth_fields_step;

/* Gives the client the cookies that the service set when it let the request pass. Its options are
 * `forward_auth_options`. */
extern const filter auth_cookies_filter;
