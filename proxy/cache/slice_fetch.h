/* One response from the origin, cut into pieces that enter the store. Belongs to one worker.
 *
 * Each piece is a collapsed fetch, under the name of its slice, and every reply gets it by
 * following that. The next piece is listed ahead of time, but is read from the origin only once
 * somebody follows it. So a long response goes at the pace of its fastest reader, and is hung up on
 * when it has none. A piece's collapsed fetch ends as COLLAPSED_DECLINED if no origin has this
 * version for the request that asked, and as COLLAPSED_ABANDONED after any other failure. */
#pragma once

#include "proxy/cache/sliced_object.h"
#include "proxy/origin/pool.h"

typedef struct slice_fetch slice_fetch;

/* What a reply tells the fetches that it starts. */
typedef struct slice_order {
    uint64_t reply_id; /* not 0 */

    /* Pieces beyond this many bytes reach their readers but are not kept, unless several replies
     * are reading the object. */
    uint64_t keep_bytes;

    pool_history disagreeing; /* servers that have another version */
} slice_order;

/* The metadata that a piece's collapsed fetch is shared with. */
typedef struct piece_notice {
    byte_range part;
    bool has_next;          /* the same response goes on, and its next piece is listed */
    uint64_t only_reply_id; /* 0 unless the origin answered for one client alone */
    pool_history disagreeing;
} piece_notice;

/* Of a piece whose state is COLLAPSED_SHARED. */
piece_notice slice_fetch_notice(const collapsed_fetch *piece);

/* The piece that is arriving for the slice where `offset` lies, if anyone may read it. Otherwise
 * empty. */
byte_range slice_fetch_arriving(const sliced_object *object, uint64_t offset);

/* Asks the origin for `wanted`. Takes over the lead of `first`, for the slice where that begins. */
void slice_fetch_start(const sliced_object *object, const slice_order *order, byte_range wanted,
                       collapsed_fetch *first);

/* A response whose head has come, and of which the manifest was made. */
typedef struct adopted_response {
    http_reply *origin;
    const http_head *head;
    byte_range part;       /* that it carries */
    uint64_t first_wanted; /* earlier bytes are dropped */
    uint64_t unasked_end;  /* pieces that begin before this are read even if nobody follows */
} adopted_response;

/* Lists the first piece, and does nothing else until slice_fetch_resume. That takes over `origin`
 * and the object's request, which must be the clone that `origin` answers. */
slice_fetch *slice_fetch_adopt(const sliced_object *object, const adopted_response *response);
void slice_fetch_resume(slice_fetch *self);

/* For a worker that stops. Readers on other workers fetch the rest themselves. */
void slice_fetch_end_all(cache_worker *per_worker);
