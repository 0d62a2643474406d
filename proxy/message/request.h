/* One request, whichever HTTP version brought it. It lies in its own arena, belongs to one worker,
 * and keeps the settings that it began under alive. */
#pragma once

#include "proxy/message/body.h"
#include "proxy/message/date_cache.h"
#include "proxy/message/requester.h"

typedef struct request {
    memory_arena arena;
    event_loop *loop;
    date_cache *dates;
    generation *generation;
    client_identity client;
    requester *requester; /* NULL in a clone, which may outlive the client's connection */

    /* After the first step, the target begins with '/' (or is `*`), and hop-by-hop and forged
     * fields are gone. Once the site is chosen, Host is present. The forwarded fields are added on
     * the way out. */
    http_head head;
    body *body; /* NULL if there is none */

    span authority;     /* Host, as sent */
    span host;          /* in lower case, with no port or final dot */
    uint16_t port;      /* from `authority`; 0 if it has none */
    span upgrade;       /* the protocols that the client offers to switch to; usually empty */
    span forwarded_for; /* what a trusted proxy in front said; usually empty */

    /* Empty if a site names `host`. Otherwise the first name of the fallback site that serves it
     * ("*" if it has none). One host may reach several fallback sites, which must not share cached
     * objects. */
    span fallback_site_name;
    bool accepts_trailers;
    bool is_speculative; /* a prefetch: no client has asked for it */
    bool is_tcp;         /* stands for a whole connection to a tcp:// site, and has no head */

    /* NULL until chosen. Only proxy/pipeline and the rows above it look inside these. */
    const struct site *site;
    const struct route *route;

    /* For the access log. */
    uint64_t started_us;
    span cache_status; /* the reply's Cache-Status, before any header edit */
} request;

/* With an empty head and no client. It takes a hold of its own on `settings`. */
request *request_create(event_loop *loop, date_cache *dates, generation *settings);

/* A deep copy with no body, for a fetch that may outlive the client: a cache fill or a prefetch. */
request *request_clone(const request *original);
void request_free(request *req);

/* Adds Date to the fields of a reply to this request, unless they have one (RFC 9110 §6.6.1). */
void request_date_reply(request *req, http_fields *reply_fields);
