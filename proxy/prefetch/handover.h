/* Carries one prefetched reply from the worker that fetches it, the giver, to the worker whose
 * client asks for it, the taker. It holds a bounded run of the body, and posts each side's task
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

typedef struct handover handover;

typedef enum handover_state {
    HANDOVER_OFFERED,
    HANDOVER_JOINED, /* a request waits for the head, to learn whether the reply fits it */
    HANDOVER_TAKEN,
    HANDOVER_OVER,
} handover_state;

/* For the giver. */

/* `fetched` is the prefetch's request. Until it is taken it holds at most `stage_bytes` of body. */
handover *handover_create(loop_task *giver, const request *fetched, size_t stage_bytes,
                          uint64_t deadline_ms, purge_stamp stamp);
handover_state handover_state_of(handover *self);

/* These copy what they are given. `trailers` may be NULL. */
void handover_put_head(handover *self, const http_head *head);
void handover_put_end(handover *self, const http_fields *trailers);

/* Returns how many bytes it had room for. */
size_t handover_put_bytes(handover *self, span bytes);

/* Lets go, and tells whether the reply was taken. Unless the end was put, the taker sees a failure.
 */
bool handover_close(handover *self);

/* For whoever keeps the giver from closing meanwhile. */

/* Ends the offer. A request that has joined keeps its place. */
void handover_expire(handover *self);

/* Makes the caller the taker, unless the offer is over, has a taker, or is known not to fit. */
MUST_USE bool handover_join(handover *self, loop_task *taker, request *req, uint64_t now_ms);

/* For the taker. */

/* PULL_READY, with a copy in the request's arena; PULL_WAIT; or PULL_FAILED if there will be no
 * reply that fits. */
pull_status handover_take_head(handover *self, request *req, http_head *head);

/* From before the fetch began. */
purge_stamp handover_stamp(const handover *self);

/* As body_peek, but moves the bytes into `into`, which is empty. At PULL_END `*trailers` is NULL or
 * lasts until the taker leaves. */
pull_status handover_take_bytes(handover *self, buffer *into, const http_fields **trailers);

/* Lets go. A reply that was not taken is on offer again. */
void handover_leave(handover *self);
