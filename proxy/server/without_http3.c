/* Stands in for HTTP/3 in a build that lacks its libraries. No config with `http3` then loads. */
#include "proxy/http3/support.h"
#include "proxy/server/http3_listener.h"

void http3_check_support(config *file, const void *field) {
    config_fault(file, field,
                 "http3: this build has no HTTP/3; install libngtcp2-dev and libnghttp3-dev and "
                 "build again, or remove the key");
}

http3_listener *http3_listener_open(server_context *server, quic_service *service, size_t worker) {
    (void)server, (void)service, (void)worker;
    return NULL;
}

bool http3_listener_is_busy(const http3_listener *self) {
    (void)self;
    return false;
}

void http3_listener_close(http3_listener *self) {
    (void)self;
}
