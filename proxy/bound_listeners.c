#include "proxy/bound_listeners.h"

#include "base/core/memory.h"

static void bound_listeners_forget(bound_listeners *bound) {
    free(bound->addresses);
    free(bound->sockets);
    *bound = (bound_listeners){0};
}

bool bound_listeners_bind(bound_listeners *bound, const settings *wanted, const settings *running,
                          fault *why) {
    size_t most = wanted->proxy.server.listeners.count, workers = wanted->node.workers;
    *bound = (bound_listeners){memory_zeroed(most, sizeof(address)),
                               memory_zeroed(most, sizeof(socket_group)), 0, workers};
    for (size_t i = 0; i < most; i++) {
        const address *at = &wanted->proxy.server.listeners.items[i].at;
        if (running && server_options_find_listener(&running->proxy.server, at))
            continue;
        if (!socket_listen_shared(at, workers, &bound->sockets[bound->count], why)) {
            bound_listeners_discard(bound);
            return false;
        }
        bound->addresses[bound->count++] = *at;
    }
    return true;
}

void bound_listeners_hand_over(bound_listeners *bound, worker *const *workers) {
    for (size_t i = 0; i < bound->count; i++) {
        const socket_group *group = &bound->sockets[i];
        for (size_t j = 0; j < group->count; j++)
            listeners_add(&workers[j % bound->worker_count]->listeners, &bound->addresses[i],
                          group->items[j]);
        free(group->items);
    }
    bound_listeners_forget(bound);
}

void bound_listeners_discard(bound_listeners *bound) {
    for (size_t i = 0; i < bound->count; i++)
        socket_group_close(&bound->sockets[i]);
    bound_listeners_forget(bound);
}
