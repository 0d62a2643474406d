#include "balancer/http3.h"

#include "base/core/memory.h"

balancer_http3 *balancer_http3_open(event_loop *loop, const backend_pool *pool,
                                    const balancer_options *options, size_t workers, fault *why) {
    balancer_http3 *http3 = NEW(balancer_http3);
    http3->pool = pool;
    quic_routing_init(&http3->targets);
    http3->greeter = quic_greeter_create(loop, pool, &http3->targets);
    if (quic_sockets_open(&http3->sockets, options, workers, why))
        return http3;
    balancer_http3_close(http3);
    return NULL;
}

void balancer_http3_close(balancer_http3 *http3) {
    if (!http3)
        return;
    quic_greeter_destroy(http3->greeter);
    quic_sockets_close(&http3->sockets);
    quic_routing_free(&http3->targets);
    free(http3);
}
