/* One job's conversation with an ACME server: the directory, nonces, signed requests and problem
 * documents (RFC 8555 §6). A call that fails leaves the cause in `failure`. */
#pragma once

#include "proxy/acme/record.h"

#include <openssl/evp.h>

typedef enum acme_failure_kind {
    ACME_REFUSED,
    ACME_CHALLENGE_FAILED, /* another type of challenge may work */
    ACME_RATE_LIMITED,
    ACME_OUTAGE, /* no answer, or a 5xx */
} acme_failure_kind;

typedef struct acme_failure {
    acme_failure_kind kind;
    const char *problem; /* the authority's type of error, such as "badNonce"; else "" */
    uint64_t retry_after_ms;
    fault why;
} acme_failure;

/* Set the first two. All that the calls return lasts until authority_close. */
typedef struct authority {
    acme_writer writer;
    const acme_plan *plan;
    const json_t *directory;
    EVP_PKEY *account_key;
    const char *account_url; /* NULL until the account is known */
    const char *nonce;
    acme_failure failure;
    json_t *documents;
    memory_arena arena;
    size_t held_bytes; /* about what the answers take in those two */
} authority;

typedef struct authority_reply {
    const json_t *document; /* NULL if the body is not JSON */
    span body;
    const char *location;    /* "" if there is none */
    uint64_t retry_after_ms; /* 0 if there is none */
} authority_reply;

/* Fetches the directory. Close the authority either way. */
MUST_USE bool authority_open(authority *ca);
void authority_close(authority *ca);

/* These succeed only on a 2xx. authority_post signs with the account's key, and takes over
 * `payload`; NULL makes a POST-as-GET. */
MUST_USE bool authority_get(authority *ca, const char *url, authority_reply *reply);
MUST_USE bool authority_post(authority *ca, const char *url, json_t *payload,
                             authority_reply *reply);

/* Fetches `url` until its status is no longer `waiting`, for five minutes at most. `*reply` is the
 * last answer about it, which may be all zero at first. */
MUST_USE bool authority_poll(authority *ca, const char *url, const char *waiting,
                             authority_reply *reply);

/* Each fills `failure` and returns false. The second quotes a problem document. */
bool authority_fail(authority *ca, acme_failure_kind kind, const char *format, ...)
    PRINTF_LIKE(3, 4);
bool authority_fail_with_problem(authority *ca, acme_failure_kind kind, const json_t *problem);

/* Whether the last failure leaves an order open, to be taken up later. */
static inline bool authority_is_unavailable(const authority *ca) {
    return ca->failure.kind == ACME_OUTAGE || ca->failure.kind == ACME_RATE_LIMITED;
}

/* acme_writer_publish, with its fault in `failure`. */
MUST_USE bool authority_publish(authority *ca, acme_record_kind kind, const acme_id *id,
                                json_t *value);
