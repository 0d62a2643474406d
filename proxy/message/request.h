/* One request, whichever HTTP version brought it. It lies in its own arena, belongs to one worker,
 * and keeps the settings that it began under alive. */
#pragma once

#include "base/core/regex.h"
#include "proxy/message/body.h"
#include "proxy/message/date_cache.h"
#include "proxy/message/requester.h"

/* The last attempt at an origin on a request's behalf. */
typedef struct origin_attempt {
    span address;
    unsigned status; /* 0 if no answer came */
    uint64_t started_us;
    uint64_t head_us;  /* when the answer's head came */
    uint64_t ended_us; /* 0 while its body is being passed on */
} origin_attempt;

/* Until its answer's last byte, or until `now_us` if that has not been seen. */
static inline uint64_t origin_attempt_us(const origin_attempt *attempt, uint64_t now_us) {
    return (attempt->ended_us ? attempt->ended_us : now_us) - attempt->started_us;
}

/* How a request ended. */
typedef struct request_outcome {
    unsigned status;
    uint64_t body_bytes_sent, duration_us, wall_ms;
} request_outcome;

/* What a request keeps of the answer of its `forward_auth` service. */
typedef struct auth_answer {
    http_fields cookies; /* for the client */
    http_fields
        sent_credentials; /* the client's own Authorization and Cookie, which it may replace */
} auth_answer;

typedef struct request {
    memory_arena arena;
    event_loop *loop;
    date_cache *dates;
    generation *generation;
    client_identity client; /* the facts of the connection, whose peer may be another proxy */
    requester *requester;   /* NULL in a clone, which may outlive the client's connection */

    /* After the first step, the target begins with '/' (or is `*`), and hop-by-hop and forged
     * fields are gone. Once the site is chosen, Host is present. The forwarded fields are added on
     * the way out. */
    http_head head;
    body *body; /* NULL if there is none */

    /* Who asked for what, as a PROXY header or a trusted proxy names it, and otherwise as the
     * connection and Host show it. Rules, keys and logs go by these. */
    address remote_addr;
    span remote_addr_text; /* with no port */
    bool is_https;
    uint16_t server_port; /* the one that the client connected to */
    span authority;       /* Host, as sent, until the cache folds its case and default port */
    span host;            /* in lower case, with no port or final dot */
    uint16_t port;        /* from `authority`; 0 if it has none */

    /* Empty unless a trusted proxy sent them: its X-Forwarded-For; and those of its other fields,
     * such as X-Forwarded-Prefix, that must be equal for two requests to share a reply. */
    span forwarded_for, forwarded_extras;

    span upgrade; /* the protocols that the client offers to switch to; usually empty */

    /* Empty if a site names `host`. Otherwise the first name of the fallback site that serves it
     * ("*" if it has none). One host may reach several fallback sites, which must not share cached
     * objects. */
    span fallback_site_name;

    /* Empty unless the site is limited to some listeners; then the first of those. On another
     * listener the same host may be another site, which must not share cached objects either. */
    span site_listener;
    bool accepts_trailers;
    bool is_speculative; /* a prefetch: no client has asked for it */
    bool is_tcp;         /* stands for a whole connection to a tcp:// site, and has no head */

    /* A gRPC call that has reached an HTTP/2 origin. It may be silent for as long as a tunnel. */
    bool is_long_lived;

    /* A `refusal`: why the proxy answered with an error, or why the reply was cut short. */
    unsigned refusal;

    /* How a gRPC call ended; see grpc.h. */
    bool has_grpc_status;
    uint8_t grpc_status;

    /* NULL until chosen. Only proxy/pipeline and the rows above it look inside these. */
    const struct site *site;
    const struct route *route;

    /* `head.target` is always the URL that the client used, which the cache and purges go by. */
    span sent_target;   /* before dot segments were resolved; `data` is NULL if it had none */
    span origin_target; /* after the route's rewrite; `data` is NULL if there is none */
    const regex_groups *captures; /* of the route's regex, spelt as in `head.target`; or NULL */
    const char *id;               /* see request_id */

    /* Usually empty. Two requests for one URL may share a reply only if this is equal. */
    span partition;

    /* Set by guards. The reply to a guarded request is personal, unless its origin says otherwise.
     */
    bool is_guarded;
    bool is_from_peer; /* another proxy of the farm ran its steps, and so its guards */
    span user;         /* whom `basic_auth` let in */
    const struct field_names *auth_fields; /* which only `forward_auth` may set; or NULL */
    const auth_answer *auth;               /* NULL until its service has answered, and in a clone */

    /* For the access log. */
    origin_attempt *attempt;        /* NULL if no origin was asked, or the route has no log */
    const request_outcome *outcome; /* set only while the log's line is made */
    uint64_t started_us;
    span sent_authority; /* before the cache folded it; `data` is NULL if that changed nothing */
    span cache_status;   /* the reply's Cache-Status, before any header edit */
} request;

/* With an empty head and no client. It takes a hold of its own on `settings`. */
request *request_create(event_loop *loop, date_cache *dates, generation *settings);

/* Sets `client`, and from it the client's address, scheme and port. Copies no text. */
void request_set_client(request *req, const client_identity *client);

/* Sets `authority`, `host` and `port`, but not the Host field. Fails on a malformed one. */
MUST_USE bool request_set_authority(request *req, span authority);

static inline span request_scheme(const request *req) {
    return req->is_https ? SPAN("https") : SPAN("http");
}

/* A deep copy with no body, for a fetch that may outlive the client: a cache fill or a prefetch. */
request *request_clone(request *original);
void request_free(request *req);

/* For a request that is answered by its clone's fetch: copies the clone's `attempt`, if any. */
void request_take_attempt(request *req, const request *clone);

/* 32 random hex digits, chosen on first use. A clone has its original's. */
span request_id(request *req);

/* The path and query that the origin gets. */
static inline span request_origin_target(const request *req) {
    return req->origin_target.data ? req->origin_target : req->head.target;
}

/* Fields that hold Authorization and Cookie as the client sent them. */
static inline const http_fields *request_sent_credentials(const request *req) {
    return req->auth ? &req->auth->sent_credentials : &req->head.fields;
}

/* Host as the client spelt it, for logs. */
static inline span request_sent_authority(const request *req) {
    return req->sent_authority.data ? req->sent_authority : req->authority;
}

/* As http_fields_joined. For Upgrade and the forwarded fields, which the first step takes out of
 * the head, it gives what the proxy believes. */
span request_header(request *req, span name);

/* Adds Date to the fields of a reply to this request, unless they have one (RFC 9110 §6.6.1). */
void request_date_reply(request *req, http_fields *reply_fields);
