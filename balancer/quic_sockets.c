#include "balancer/quic_sockets.h"

#include "base/core/memory.h"

bool quic_sockets_open(quic_sockets *sockets, const balancer_options *options, size_t workers,
                       fault *why) {
    sockets->listeners.items = memory_zeroed(options->listen.count, sizeof(udp_group));
    sockets->listeners.count = options->listen.count;
    for (size_t i = 0; i < options->listen.count; i++)
        if (!udp_group_listen(&sockets->listeners.items[i], &options->listen.items[i].at, workers,
                              why))
            return false;
    return udp_group_fill(&sockets->upstream[0], AF_INET, workers, why) &&
           (udp_group_fill(&sockets->upstream[1], AF_INET6, workers, why) ||
            sockets->upstream[1].count == 0);
}

void quic_sockets_close(quic_sockets *sockets) {
    for (size_t i = 0; i < sockets->listeners.count; i++)
        udp_group_close(&sockets->listeners.items[i]);
    free(sockets->listeners.items);
    for (size_t i = 0; i < COUNT_OF(sockets->upstream); i++)
        udp_group_close(&sockets->upstream[i]);
    *sockets = (quic_sockets){0};
}
