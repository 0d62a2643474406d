#include "proxy/message/grpc.h"

#include "base/telemetry/metrics.h"

/* By number. */
static const char *const status_names[] = {
    "OK",        "CANCELLED",      "UNKNOWN",           "INVALID_ARGUMENT",   "DEADLINE_EXCEEDED",
    "NOT_FOUND", "ALREADY_EXISTS", "PERMISSION_DENIED", "RESOURCE_EXHAUSTED", "FAILED_PRECONDITION",
    "ABORTED",   "OUT_OF_RANGE",   "UNIMPLEMENTED",     "INTERNAL",           "UNAVAILABLE",
    "DATA_LOSS", "UNAUTHENTICATED"};

METRIC_COUNTER_BY(calls, METRICS_PROXY, "tlsfarm_grpc_calls_total",
                  "gRPC calls that have ended, by their grpc-status.", "status", status_names);

bool grpc_is_message(const http_head *head) {
    const span name = SPAN("application/grpc");
    span type = http_fields_get(&head->fields, HTTP_CONTENT_TYPE);
    return span_starts_with_nocase(type, name) &&
           (type.size == name.size || span_has(SPAN("+; "), type.data[name.size]));
}

/* A client must guess what a status meant. The proxy knows what it meant by its own. */
grpc_status grpc_status_of_error(unsigned http_status) {
    switch (http_status) {
    case 408:
    case 504:
        return GRPC_DEADLINE_EXCEEDED;
    case 413:
    case 414:
    case 429:
    case 431:
        return GRPC_RESOURCE_EXHAUSTED;
    case 405:
    case 410:
    case 501:
        return GRPC_UNIMPLEMENTED;
    case 421:
        return GRPC_UNAVAILABLE;
    default: {
        grpc_status assumed = grpc_status_assumed(http_status);
        return assumed == GRPC_UNKNOWN ? GRPC_INTERNAL : assumed;
    }
    }
}

/* gRPC's "HTTP to gRPC Status Code Mapping". */
grpc_status grpc_status_assumed(unsigned http_status) {
    switch (http_status) {
    case 400:
        return GRPC_INTERNAL;
    case 401:
        return GRPC_UNAUTHENTICATED;
    case 403:
        return GRPC_PERMISSION_DENIED;
    case 404:
        return GRPC_UNIMPLEMENTED;
    case 429:
    case 502:
    case 503:
    case 504:
        return GRPC_UNAVAILABLE;
    default:
        return GRPC_UNKNOWN;
    }
}

bool grpc_status_find(const http_fields *fields, grpc_status *status) {
    for (size_t i = 0; fields && i < fields->count; i++) {
        if (!span_equal_nocase(fields->items[i].name, SPAN("grpc-status")))
            continue;
        uint64_t number;
        bool is_defined =
            span_to_u64(fields->items[i].value, &number) && number < COUNT_OF(status_names);
        *status = is_defined ? (grpc_status)number : GRPC_UNKNOWN;
        return true;
    }
    return false;
}

const char *grpc_status_name(grpc_status status) {
    return status_names[status];
}

void grpc_note_status(request *req, grpc_status status) {
    req->has_grpc_status = true;
    req->grpc_status = (uint8_t)status;
}

void grpc_count_call(request *req) {
    if (!req->has_grpc_status)
        grpc_note_status(req, GRPC_CANCELLED);
    metric_add_at(&calls, req->grpc_status, 1);
}
