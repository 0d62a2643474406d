/* Writes a request to an origin in HTTP/1.1, or passes on the client's side of a tunnel. */
#pragma once

#include "base/tls/byte_stream.h"
#include "proxy/message/header_edits.h"
#include "proxy/message/request.h"

typedef enum upload_state {
    UPLOAD_SENDING,
    UPLOAD_SENT,
    UPLOAD_REFUSED, /* the origin takes no more; it may have answered all the same */
    UPLOAD_BROKEN,  /* the client's body failed */
} upload_state;

typedef enum upload_framing { UPLOAD_BY_LENGTH, UPLOAD_CHUNKED, UPLOAD_TUNNEL } upload_framing;

typedef struct upload {
    upload_state state;
    upload_framing framing;
    const header_edits *edits;
    bool body_ended;
    bool has_begun; /* bytes were taken from the client, so it cannot be sent again */
} upload;

/* Queues the head. `edits` must outlive the upload. */
void upload_begin(upload *progress, request *req, const header_edits *edits, byte_stream *stream);

/* Sends what is queued on `stream` and as much of the body as it takes. Returns whether any bytes
 * moved. `task` runs when there is more to do. */
bool upload_pump(upload *progress, request *req, byte_stream *stream, loop_task *task);
