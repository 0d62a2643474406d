/* Carries one prefetched reply from the worker that fetches it, the producer, to the worker whose
 * client asks for it, the consumer. It holds a bounded run of the body, and posts each side's task
 * when the other has acted. It is freed when both have let go.
 *
 *     OFFERED ──join──▶ JOINED ──take_head──▶ TAKEN ──leave──▶ OVER
 *        │    ◀─leave──
 *        └──expire──▶ OVER
 */
#pragma once

#include "base/core/buffer.h"
#include "proxy/cache/purge_log.h"
#include "proxy/message/request.h"

typedef struct staged_reply staged_reply;

typedef enum staged_reply_state {
    STAGED_REPLY_OFFERED,
    STAGED_REPLY_JOINED, /* a request waits for the head, to learn whether the reply fits it */
    STAGED_REPLY_TAKEN,
    STAGED_REPLY_OVER,
} staged_reply_state;

/* For the producer. */

/* Until it is taken it holds at most `stage_bytes` of body. */
staged_reply *staged_reply_create(loop_task *producer, size_t stage_bytes, uint64_t deadline_ms,
                                  purge_stamp stamp);
staged_reply_state staged_reply_state_of(staged_reply *self);

/* These copy what they are given. `fetched` is the prefetch's request, and `trailers` may be NULL.
 */
void staged_reply_put_head(staged_reply *self, const request *fetched, const http_head *head);
void staged_reply_put_end(staged_reply *self, const http_fields *trailers);

/* Returns how many bytes it had room for. */
size_t staged_reply_put_bytes(staged_reply *self, span bytes);

/* Lets go, and tells whether the reply was taken. Unless the end was put, the consumer sees a
 * failure.
 */
bool staged_reply_close(staged_reply *self);

/* For the producer, or for a caller that holds the staging area's lock, which keeps the producer
 * from closing. */

/* Ends the offer. A request that has joined keeps its place. */
void staged_reply_expire(staged_reply *self);

/* Makes the caller the consumer, unless the offer is over, has a consumer, or is known not to fit.
 */
MUST_USE bool staged_reply_join(staged_reply *self, loop_task *consumer, request *req,
                                uint64_t now_ms);

/* For the consumer. */

/* PULL_READY, with a copy in the request's arena; PULL_WAIT; or PULL_FAILED if there will be no
 * reply that fits. */
pull_status staged_reply_take_head(staged_reply *self, request *req, http_head *head);

/* The purge stamp that was current before the fetch began. */
purge_stamp staged_reply_stamp(const staged_reply *self);

/* As body_peek, but moves the bytes into `into`, which is empty. At PULL_END `*trailers` is NULL or
 * lasts until the consumer leaves. */
pull_status staged_reply_take_bytes(staged_reply *self, buffer *into, const http_fields **trailers);

/* Lets go. A reply that was not taken is on offer again. */
void staged_reply_leave(staged_reply *self);
