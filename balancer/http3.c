#include "balancer/http3.h"

#include "base/core/memory.h"
#include "base/net/address_codec.h"
#include "base/net/socket.h"
#include "base/quic/key_codec.h"

#define PART_NAME "quic"

/* These numbers pass between releases. */
enum { TARGET_FINISHING = 0, TARGET_ACCEPTING = 1, TARGET_DEAD = 2 };

/* The flows stay behind: the successor makes each anew from its client's next datagram. */
static int give(void *context, buffer *state) {
    const balancer_http3 *http3 = context;
    const quic_routing *targets = &http3->targets;
    buffer_append(state, span_make(targets->secret.secret, sizeof targets->secret.secret));
    for (size_t family = 0; family < COUNT_OF(http3->sockets.upstream); family++) {
        const udp_group *group = &http3->sockets.upstream[family];
        for (size_t i = 0; i < group->count; i++) {
            address at = socket_local_address(group->fds[i]);
            buffer_append_address(state, &at);
        }
    }
    buffer_append_address(state, &(address){0});
    for (size_t i = 0; i < targets->count; i++) {
        const quic_target *target = targets->targets[i];
        buffer_append_address(state, &target->at);
        buffer_append_id_key(state, &target->key);
        uint64_t living = target->is_accepting ? TARGET_ACCEPTING : TARGET_FINISHING;
        buffer_append_integer(state, target->is_dead ? TARGET_DEAD : living, 1);
        buffer_append_integer(state, target->is_backend_address, 1);
    }
    return -1;
}

static void state_load(balancer_http3 *http3, span state, uint64_t now_ms) {
    quic_routing *targets = &http3->targets;
    cursor at = cursor_over(state);
    cursor_copy(&at, targets->secret.secret, sizeof targets->secret.secret);
    for (address own = cursor_address(&at); address_port(&own); own = cursor_address(&at))
        udp_group_inherit(&http3->sockets.upstream[own.any.sa_family == AF_INET6], &own);
    while (at.rest.size > 0 && targets->count < QUIC_TARGETS_MOST) {
        address where = cursor_address(&at);
        quic_id_key key = cursor_id_key(&at);
        uint64_t standing = cursor_integer(&at, 1);
        bool is_backend_address = cursor_integer(&at, 1);
        if (standing == TARGET_DEAD)
            quic_routing_declare_dead(targets, quic_routing_add(targets, &where, &key), now_ms);
        else if (!at.failed)
            quic_greeter_adopt(http3->greeter, &where, &key, is_backend_address,
                               standing == TARGET_ACCEPTING);
    }
}

balancer_http3 *balancer_http3_open(event_loop *loop, service *running, const backend_pool *pool,
                                    const balancer_options *options, size_t workers, fault *why) {
    balancer_http3 *http3 = NEW(balancer_http3);
    http3->pool = pool;
    quic_routing_init(&http3->targets);
    http3->greeter = quic_greeter_create(loop, pool, &http3->targets);
    buffer state = {0};
    if (service_inherit(running, PART_NAME, &state, NULL))
        state_load(http3, buffer_span(&state), loop_now_ms(loop));
    buffer_free_secret(&state);
    if (quic_sockets_open(&http3->sockets, options, workers, why)) {
        service_add_part(running, &(handover_part){PART_NAME, give, .context = http3});
        return http3;
    }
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
