#include "proxy/bound_listeners.h"

#include "base/core/memory.h"
#include "base/net/socket.h"

#include <unistd.h>

static void bound_listeners_forget(bound_listeners *bound) {
    free(bound->addresses);
    free(bound->fds);
    *bound = (bound_listeners){0};
}

bool bound_listeners_bind(bound_listeners *bound, const settings *wanted, const settings *running,
                          fault *why) {
    size_t most = wanted->proxy.server.listeners.count, workers = wanted->node.workers;
    *bound = (bound_listeners){memory_zeroed(most, sizeof(address)),
                               memory_zeroed(most * workers, sizeof(int)), 0, workers};
    for (size_t i = 0; i < most; i++) {
        const address *at = &wanted->proxy.server.listeners.items[i].at;
        if (running && server_options_find_listener(&running->proxy.server, at))
            continue;
        if (!socket_listen_shared(at, &bound->fds[bound->count * workers], workers, why)) {
            bound_listeners_discard(bound);
            return false;
        }
        bound->addresses[bound->count++] = *at;
    }
    return true;
}

void bound_listeners_hand_over(bound_listeners *bound, worker *const *workers) {
    for (size_t i = 0; i < bound->count; i++)
        for (size_t j = 0; j < bound->worker_count; j++)
            listeners_add(&workers[j]->listeners, &bound->addresses[i],
                          bound->fds[i * bound->worker_count + j]);
    bound_listeners_forget(bound);
}

void bound_listeners_discard(bound_listeners *bound) {
    for (size_t i = 0; i < bound->count * bound->worker_count; i++)
        close(bound->fds[i]);
    bound_listeners_forget(bound);
}
