/* Which replies are compressed, and what that does to their heads. No I/O. */
#pragma once

#include "proxy/cache/stored_body.h"
#include "proxy/compress/options.h"
#include "proxy/message/request.h"

#define COMPRESS_VERDICTS(X)                                                                       \
    X(COMPRESS, NULL)                                                                              \
    /* These hold for every client of the URL. */                                                  \
    X(PLAIN_STATUS, "status")                                                                      \
    X(PLAIN_ENCODED, "already_encoded")                                                            \
    X(PLAIN_NO_TRANSFORM, "no_transform")                                                          \
    X(PLAIN_EVENT_STREAM, "event_stream")                                                          \
    X(PLAIN_TYPE, "type")                                                                          \
    X(PLAIN_SMALL, "small")                                                                        \
    /* These concern one request. */                                                               \
    X(PLAIN_RANGE, "range")                                                                        \
    X(PLAIN_NOT_ACCEPTED, "not_accepted")                                                          \
    X(PLAIN_PERSONAL, "personal")                                                                  \
    X(PLAIN_BUSY, "busy")                                                                          \
    X(PLAIN_NO_MEMORY, "memory")

#define COMPRESS_ENUMERATOR(id, name) id,
typedef enum compress_verdict {
    COMPRESS_VERDICTS(COMPRESS_ENUMERATOR) COMPRESS_VERDICT_COUNT
} compress_verdict;

/* A final head, with all that the rules need to know about it. */
typedef struct compress_case {
    const request *req;
    const http_head *head;
    const stored_body *stored; /* NULL unless the reply comes from the cache */
    const compress_options *options;
} compress_case;

/* With COMPRESS, sets `coding`. A 304 gets the verdict that its 200 would, as far as can be told.
 */
compress_verdict compress_judge(const compress_case *reply, content_coding *coding);

/* Whether another request for the same response might be judged otherwise. */
static inline bool compress_verdict_varies(compress_verdict verdict) {
    return verdict == COMPRESS || verdict >= PLAIN_RANGE;
}

/* Adds Accept-Encoding to Vary, unless that covers it. */
void compress_add_vary(http_fields *fields, memory_arena *arena);

/* Makes the head describe the compressed body. `size` may be HTTP_LENGTH_UNKNOWN. */
void compress_mark_encoded(http_head *head, memory_arena *arena, content_coding coding,
                           uint64_t size);

/* Makes a 304 agree with the response that the client holds, if that one was compressed. */
void compress_mark_not_modified(http_head *head, request *req);
