/* One request, whichever HTTP version brought it. It lies in its own arena, belongs to one worker,
 * and keeps the settings that it began under alive. */
#pragma once

#include "base/net/address.h"
#include "proxy/message/body.h"

typedef struct worker worker;
typedef struct site site;
typedef struct route route;
typedef struct generation generation;

/* Who is asking. */
typedef struct client_identity {
    address peer, local; /* as the PROXY header gave them, where there was one */
    span peer_text;      /* the peer's host */
    bool is_tls;
    span certificate;    /* the value for Client-Cert; empty if the client showed none */
    span session_handle; /* the value for Tlsfarm-Session; empty without TLS */
} client_identity;

typedef struct request {
    memory_arena arena;
    worker *worker;
    generation *generation;
    client_identity client;

    /* From the cache's step on, the target begins with '/' (or is `*`), hop-by-hop and forged
     * fields are gone, and Host is present. The forwarded fields are added on the way out. */
    http_head head;
    body *body; /* NULL if there is none */

    span authority;     /* Host, as sent */
    span host;          /* in lower case, with no port or final dot */
    uint16_t port;      /* from `authority`; 0 if it has none */
    span upgrade;       /* the protocols that the client offers to switch to; usually empty */
    span forwarded_for; /* what a trusted proxy in front said; usually empty */

    /* Where no site names `host`, the first name of the site that answers instead ("*" if it has
     * none); otherwise empty. Several sites may stand in for one host, and must not share objects.
     */
    span stand_in_for_host;
    bool accepts_trailers;
    bool is_speculative; /* no client has asked for it */
    const site *site;
    const route *route;
    uint64_t started_us;
} request;

/* Under the worker's current settings, with an empty head. `client` is not copied deeply. */
request *request_create(worker *owner, const client_identity *client);

/* A deep copy with no body, for a fetch that may outlive the client: a cache fill or a prefetch. */
request *request_clone(const request *original);
void request_free(request *req);
