/* The TLS client of the demo, the drills and the probe: one connection, perhaps resumed, with at
 * most one request. A visit blocks. A visitor belongs to one thread at a time, and shares
 * none of OpenSSL's locks with others, which would show as latency. */
#pragma once

#include "base/net/address.h"

#include <openssl/ssl.h>

/* How a client asks to resume. One that takes TLS 1.2 tickets also takes a session ID. */
typedef enum mechanism {
    MECHANISM_TLS12_ID,
    MECHANISM_TLS12_TICKET,
    MECHANISM_TLS13,
    MECHANISM_COUNT
} mechanism;

/* As flags and JSON spell them. Ends with NULL. */
extern const char *const mechanism_names[MECHANISM_COUNT + 1];

typedef struct visitor_options {
    const char *server_name;          /* NULL: the hello names none */
    const char *ca_file;              /* NULL: the server's certificate is not checked */
    const char *cert_file, *key_file; /* a client certificate, if any; the first may hold both */
    uint64_t timeout_ms;              /* for a whole visit */
} visitor_options;

typedef struct visitor visitor;

MUST_USE visitor *visitor_create(const visitor_options *options, fault *why);

/* Free the sessions that it gave first. */
void visitor_destroy(visitor *client);

typedef enum visit_depth {
    VISIT_HANDSHAKE, /* no further */
    VISIT_SESSION,   /* until the server has given a session, or plainly will not */
    VISIT_HEAD,      /* GET `path`, up to the end of the reply's head */
    VISIT_BODY,      /* and all of its body */
} visit_depth;

typedef struct visit_plan {
    address to;
    mechanism resume_by;
    SSL_SESSION *offer; /* may be NULL; is left as it was */
    visit_depth depth;
    const char *path;
} visit_plan;

typedef enum visit_outcome {
    VISIT_DONE,
    VISIT_UNREACHABLE,
    VISIT_REFUSED, /* the handshake failed */
    VISIT_TIMED_OUT,
    VISIT_CUT_SHORT, /* the reply did */
} visit_outcome;

/* The throwaway farm's proxies name themselves in this response header. */
#define VISIT_SERVER_FIELD "Served-By"

typedef struct visit_result {
    visit_outcome outcome;
    fault why; /* unless done */
    bool shook_hands, resumed;
    SSL_SESSION *session; /* what to offer next time, if anything; the caller frees it */
    unsigned status;
    char served_by[32];
    char proxy_status[128]; /* empty unless a proxy made the reply itself */
} visit_result;

visit_result visit_make(const visitor *client, const visit_plan *plan);

/* Looks `name` up and gives the first of its addresses that takes a TCP connection. If none does,
 * `*found` is still the first one, or no address if the look-up failed. */
MUST_USE bool visit_find_listener(const endpoint *name, uint64_t timeout_ms, address *found,
                                  fault *why);
