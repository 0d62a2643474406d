#include "proxy/steps/serve.h"

#include "proxy/cache/cache.h"
#include "proxy/origin/fetch.h"

static step_result refuse_no_origin(step_call *call) {
    return step_refuse(call, REFUSAL_NO_ROUTE);
}

static bool has_no_origin(const void *options) {
    return ((const upstream *)options)->origins.count == 0;
}

const step no_origin_step = {
    .name = "no_origin", .run = refuse_no_origin, .is_enabled = has_no_origin};

static step_result ask_cache(step_call *call) {
    return step_reply(call, cache_serve(call->context, call->req, call->options));
}

const step cache_step = {.name = "cache", .run = ask_cache};

static step_result ask_origin(step_call *call) {
    return step_reply(call, origin_fetch(call->context, call->options, call->req));
}

const step tcp_origin_step = {.name = "tcp_origin", .run = ask_origin};
