/* The payloads with which one proxy asks another for an object, and is answered. No I/O.
 *
 * Integers come most significant byte first, and texts after a 3-byte length. Fields are a count
 * (3), then each one's name and value. An address is its port (2), then its host as a text.
 *
 *     request: flags (1)  HTTP version (1)  server port (2)  three addresses  texts  fields
 *     head:    result (1)  fraction of the age (2)  purge digest (8); and unless it declines,
 *              status (2)  length (8)  reason  fields
 *     end:     the trailer fields
 *
 * Proxies meet only through one kind of broadcast. A release that changes a format here, or the
 * meaning of a request, must announce itself with a new kind. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/message/request.h"

/* What goes with the request. */
typedef struct peer_query {
    span name;           /* of the object; see key_name_for_peers */
    span route_digest;   /* of the config that the asker has applied */
    bool is_cached_only; /* the peer must neither fetch, nor wait for a fetch */
} peer_query;

/* The numbers of the first seven are on the wire. */
#define PEER_RESULTS(X)                                                                            \
    X(PEER_HIT, "hit")         /* from the store, or from another request's fetch */               \
    X(PEER_FETCHED, "fetched") /* the origin's answer to this very request */                      \
    /* With these the peer declines. */                                                            \
    X(PEER_ABSENT, "absent")                                                                       \
    X(PEER_OTHER_CONFIG, "other-config")                                                           \
    X(PEER_BUSY, "busy")                                                                           \
    X(PEER_ORIGIN_FAILED, "origin-failed")                                                         \
    X(PEER_ORIGIN_TIMEOUT, "origin-timeout")                                                       \
    /* These the asker finds. */                                                                   \
    X(PEER_OUTDATED, "outdated")                                                                   \
    X(PEER_FAILED, "failed")

#define PEER_RESULT_ENUMERATOR(id, name) id,
typedef enum peer_result { PEER_RESULTS(PEER_RESULT_ENUMERATOR) PEER_RESULT_COUNT } peer_result;

extern const char *const peer_result_names[PEER_RESULT_COUNT];

/* What goes with the final head. */
typedef struct peer_answer {
    peer_result result;
    uint16_t age_fraction_ms; /* what Age leaves out */
    uint64_t purge_digest;    /* of the purges that the peer had applied before it looked */
} peer_answer;

static inline bool peer_answer_has_head(const peer_answer *answer) {
    return answer->result == PEER_HIT || answer->result == PEER_FETCHED;
}

/* A GET as it is after every step: all that the cache and the origin can see of it. */
void peer_request_write(buffer *out, const request *req, const peer_query *query);

/* Each reader copies what it keeps into the arena, and fails on anything that HTTP cannot carry.
 * `req` is new, and is left with no site and no route. */
MUST_USE bool peer_request_read(request *req, peer_query *query, span payload);

/* `head` is NULL for an answer that has none. */
void peer_head_write(buffer *out, const peer_answer *answer, const http_head *head);
MUST_USE bool peer_head_read(peer_answer *answer, http_head *head, memory_arena *arena,
                             span payload);

/* `trailers` may be NULL. */
void peer_trailers_write(buffer *out, const http_fields *trailers);
MUST_USE bool peer_trailers_read(http_fields *trailers, memory_arena *arena, span payload);
