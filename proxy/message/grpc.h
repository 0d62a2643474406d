/* What the proxy knows of gRPC: which requests are calls, and the statuses that end them. No I/O.
 */
#pragma once

#include "proxy/message/request.h"

typedef enum grpc_status {
    GRPC_OK = 0,
    GRPC_CANCELLED = 1,
    GRPC_UNKNOWN = 2,
    GRPC_DEADLINE_EXCEEDED = 4,
    GRPC_PERMISSION_DENIED = 7,
    GRPC_RESOURCE_EXHAUSTED = 8,
    GRPC_UNIMPLEMENTED = 12,
    GRPC_INTERNAL = 13,
    GRPC_UNAVAILABLE = 14,
    GRPC_UNAUTHENTICATED = 16,
} grpc_status;

/* Whether a request's or reply's Content-Type is gRPC's. That of gRPC-Web is not. */
bool grpc_is_message(const http_head *head);

static inline bool grpc_is_call(const request *req) {
    return span_equal(req->head.method, SPAN("POST")) && grpc_is_message(&req->head);
}

/* For an error that the proxy made with this HTTP status. */
grpc_status grpc_status_of_error(unsigned http_status);

/* What a gRPC client concludes from a reply that has this HTTP status and no grpc-status. */
grpc_status grpc_status_assumed(unsigned http_status);

/* Reads grpc-status from a head or from trailers. A value that gRPC does not define is
 * GRPC_UNKNOWN. False if there is none. */
bool grpc_status_find(const http_fields *fields, grpc_status *status);

/* Such as "UNAVAILABLE". */
const char *grpc_status_name(grpc_status status);

/* Records how a call ended, for the access log and the counter. */
void grpc_note_status(request *req, grpc_status status);

/* At the end of a call. One with no status yet was abandoned by its client, and so is cancelled. */
void grpc_count_call(request *req);
