/* Every reason for which the proxy answers with an error of its own. The reason gives the status,
 * Proxy-Status, the counter and the log line. */
#pragma once

#include "proxy/message/grpc.h"
#include "proxy/message/reply.h"
#include "proxy/message/request.h"

typedef enum refusal {
    REFUSAL_NONE,
    REFUSAL_MALFORMED,
    REFUSAL_BAD_HOST,
    REFUSAL_BAD_TARGET,
    REFUSAL_AMBIGUOUS_PATH,
    REFUSAL_BAD_REWRITE,
    REFUSAL_REGEX_LIMIT,
    REFUSAL_BODY_BROKEN,
    REFUSAL_NEEDS_TLS,
    REFUSAL_ADDRESS_DENIED,
    REFUSAL_ADDRESS_NOT_ALLOWED,
    REFUSAL_NO_PASSWORD,
    REFUSAL_WRONG_PASSWORD,
    REFUSAL_PASSWORDS_BUSY,
    REFUSAL_AUTH_FAILED,
    REFUSAL_AUTH_TIMEOUT,
    REFUSAL_UNKNOWN_HOST,
    REFUSAL_NO_ROUTE,
    REFUSAL_SLOW_HEAD,
    REFUSAL_SLOW_BODY,
    REFUSAL_SILENT_CALL,
    REFUSAL_BODY_TOO_LARGE,
    REFUSAL_TARGET_TOO_LONG,
    REFUSAL_EXPECTATION,
    REFUSAL_MISDIRECTED,
    REFUSAL_SESSION_REVOKED,
    REFUSAL_RATE_LIMITED,
    REFUSAL_HEAD_TOO_LARGE,
    REFUSAL_TOO_MANY_FIELDS,
    REFUSAL_TOO_MANY_STREAMS,
    REFUSAL_CONNECT,
    REFUSAL_TRACE,
    REFUSAL_UNKNOWN_CODING,
    REFUSAL_UNKNOWN_VERSION,
    REFUSAL_LOOP,
    REFUSAL_ORIGIN_UNRESOLVED,
    REFUSAL_ORIGIN_UNREACHABLE,
    REFUSAL_ORIGIN_TLS,
    REFUSAL_ORIGIN_CLOSED,
    REFUSAL_ORIGIN_DECLINED,
    REFUSAL_ORIGIN_CANCELLED,
    REFUSAL_ORIGIN_RESET,
    REFUSAL_ORIGIN_OVERLOADED,
    REFUSAL_ORIGIN_HEAD_LIMIT,
    REFUSAL_ORIGIN_NO_WEBSOCKET,
    REFUSAL_ORIGIN_MALFORMED,
    REFUSAL_ORIGIN_HEAD_TOO_LARGE,
    REFUSAL_ORIGINS_DOWN,
    REFUSAL_NO_DESCRIPTORS,
    REFUSAL_ORIGIN_CONNECT_TIMEOUT,
    REFUSAL_ORIGIN_TIMEOUT,
    REFUSAL_COUNT,
} refusal;

/* Counts and logs it, and makes the reply. `cause` may be NULL; only the log shows it. */
http_reply *refusal_reply(request *req, refusal reason, const char *cause);

/* What a gRPC client is told in place of the reason's HTTP status. */
grpc_status refusal_grpc_status(refusal reason);

/* As metrics have it, and the HTTP status that goes with it. */
const char *refusal_name(refusal reason);
unsigned refusal_status(refusal reason);

/* The words for people, in plain ASCII. */
const char *refusal_details(refusal reason);
