#include "proxy/steps/body_limit.h"

static step_result limit_body(step_call *call) {
    uint64_t length = call->req->head.content_length;
    if (length != HTTP_LENGTH_UNKNOWN && body_limit_is_passed(call->options, length))
        return step_refuse(call, REFUSAL_BODY_TOO_LARGE);
    return STEP_PASS;
}

static bool has_limit(const void *options) {
    return ((const body_limit_options *)options)->max_bytes > 0;
}

const step body_limit_step = {.name = "body_limit", .run = limit_body, .is_enabled = has_limit};
