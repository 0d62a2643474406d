/* Stands in for visit_http3.c in a build that lacks its libraries. */
#include "cli/client/visit_http3.h"

bool visit_http3_is_built(fault *why) {
    return fault_set(why, "this build has no HTTP/3; install libngtcp2-dev and libnghttp3-dev, and "
                          "build again");
}

bool visitor_enable_http3(visitor *client, fault *why) {
    (void)client;
    return visit_http3_is_built(why);
}

visit_result visit_make_http3(const visitor *client, const visit_plan *plan, uint64_t pause_ms) {
    (void)client, (void)plan, (void)pause_ms;
    visit_result result = {.outcome = VISIT_UNREACHABLE};
    (void)!visit_http3_is_built(&result.why);
    return result;
}
