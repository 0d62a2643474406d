/* What a session carries from its full handshake to each resumption, its encodings, and the rule
 * that says whether it may resume. No I/O. */
#pragma once

#include "base/tls/client_policy.h"
#include "dcache/revocations.h"
#include "proxy/tls/session_keys.h"

/* How an offer to resume ended. */
typedef enum resumption {
    RESUMPTION_NOT_OFFERED,
    RESUMPTION_ACCEPTED,
    RESUMPTION_FOREIGN,            /* another farm or server issued it */
    RESUMPTION_NOT_FOUND,          /* expired, evicted or lost */
    RESUMPTION_LOOKUP_UNANSWERED,  /* not held here, and the farm did not answer in time */
    RESUMPTION_UNKNOWN_TICKET_KEY, /* its key has expired or is lost */
    RESUMPTION_DAMAGED,            /* a ticket that fails its check, or an unknown format */
    RESUMPTION_EXPIRED,
    RESUMPTION_REVOKED,
    RESUMPTION_NOT_READY,          /* this node has yet to learn what was revoked */
    RESUMPTION_OTHER_SITE,         /* made for another name or client policy */
    RESUMPTION_CLIENT_CERTIFICATE, /* which has since expired or been revoked */
    RESUMPTION_PARAMETERS,         /* its version, cipher or extensions no longer fit */
    RESUMPTION_COUNT,
} resumption;

/* A session's state. Each ticket issued on a resumption carries it over from the full handshake. */
typedef struct session {
    tls_digest binding; /* see session_binding */
    uint8_t handle[SESSION_HANDLE_SIZE];
    uint64_t epoch;            /* of revocations */
    uint64_t born_ms, ends_ms; /* wall time */
    verified_chain client;
} session;

/* `policy` may be NULL. The server's certificate is left out, so a renewal keeps sessions. */
tls_digest session_binding(span server_name, const client_policy *policy);

/* What a handshake asks of a session. */
typedef struct session_terms {
    tls_digest binding;
    const client_policy *policy; /* may be NULL */
    uint64_t lifetime_ms;        /* may have been shortened since the session was made */
    uint64_t now_ms;             /* wall time */
} session_terms;

/* 0 once it has ended. */
uint64_t session_remaining_ms(const session *state, const session_terms *terms);

/* Whether the session may resume. Checks everything except revocation, for which the caller asks
 * the farm. May update the revision of the client's verified chain, and times that lie ahead. */
resumption session_judge(session *state, const session_terms *terms);

/* With `keys` NULL, the part that rides in a ticket. What is decoded points into `bytes`. */
void session_encode(const session *state, const session_keys *keys, buffer *out);
MUST_USE bool session_decode(span bytes, session *state, session_keys *keys);
