#include "proxy/listeners.h"

#include "base/core/memory.h"
#include "base/net/socket.h"

#include <unistd.h>

static void listeners_forget(bound_listeners *bound) {
    free(bound->addresses);
    free(bound->fds);
    *bound = (bound_listeners){0};
}

bool listeners_bind(bound_listeners *bound, const settings *wanted, const settings *running,
                    fault *why) {
    size_t most = wanted->proxy.listeners.count, workers = wanted->node.workers;
    *bound = (bound_listeners){memory_zeroed(most, sizeof(address)),
                               memory_zeroed(most * workers, sizeof(int)), 0, workers};
    for (size_t i = 0; i < most; i++) {
        const address *at = &wanted->proxy.listeners.items[i].at;
        if (running && proxy_options_find_listener(&running->proxy, at))
            continue;
        if (!socket_listen_shared(at, &bound->fds[bound->count * workers], workers, why)) {
            listeners_discard(bound);
            return false;
        }
        bound->addresses[bound->count++] = *at;
    }
    return true;
}

void listeners_hand_over(bound_listeners *bound, worker *const *workers) {
    for (size_t i = 0; i < bound->count; i++)
        for (size_t j = 0; j < bound->worker_count; j++)
            worker_add_listener(workers[j], &bound->addresses[i],
                                bound->fds[i * bound->worker_count + j]);
    listeners_forget(bound);
}

void listeners_discard(bound_listeners *bound) {
    for (size_t i = 0; i < bound->count * bound->worker_count; i++)
        close(bound->fds[i]);
    listeners_forget(bound);
}
