/* Moves a request's body, or the client's side of a tunnel, to an origin's wire. */
#pragma once

#include "proxy/message/request.h"
#include "proxy/tls/byte_stream.h"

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
    bool body_ended;
    bool has_begun; /* bytes were taken from the client, so it cannot be sent again */
} upload;

/* Sends what is queued on `link` and as much of the body as it takes. Returns whether any bytes
 * moved. `owner` runs when there is more to do. */
bool upload_pump(upload *sending, request *req, byte_stream *stream, loop_task *owner);
