#include "proxy/server/admission.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <inttypes.h>

enum { LIMIT_IN_ALL, LIMIT_PER_CLIENT };
static const char *const limit_names[] = {"connections", "connections_per_client"};

METRIC_COUNTER_BY(refused, METRICS_PROXY, "tlsfarm_connections_refused_total",
                  "Client connections closed for passing a limit.", "limit", limit_names);

typedef struct client_count {
    hash_entry entry;
    uint64_t connections;
    char key[CLIENT_PREFIX_BYTES];
} client_count;

void admission_init(admission *limiter) {
    *limiter = (admission){.lock = PTHREAD_MUTEX_INITIALIZER};
}

void admission_free(admission *limiter) {
    hash_map_free(&limiter->by_client);
}

bool admission_enter(admission *limiter, uint64_t limit) {
    if (++limiter->connections <= limit)
        return true;
    limiter->connections--;
    metric_add_at(&refused, LIMIT_IN_ALL, 1);
    log_limited(LOG_WARNING,
                "closing new connections: %" PRIu64 " are open (proxy.limits.connections)", limit);
    return false;
}

void admission_leave(admission *limiter) {
    limiter->connections--;
}

bool admission_enter_client(admission *limiter, const address *peer, uint64_t limit) {
    span key = address_client_prefix(peer);
    pthread_mutex_lock(&limiter->lock);
    client_count *counted = (client_count *)hash_map_find(&limiter->by_client, key);
    if (!counted) {
        counted = NEW(client_count);
        hash_map_insert(&limiter->by_client, &counted->entry,
                        span_make(memcpy(counted->key, key.data, key.size), key.size));
    }
    bool admitted = counted->connections < limit;
    counted->connections += admitted;
    pthread_mutex_unlock(&limiter->lock);

    if (!admitted) {
        metric_add_at(&refused, LIMIT_PER_CLIENT, 1);
        log_limited(LOG_WARNING,
                    "closing new connections from %s: it has %" PRIu64
                    " (proxy.limits.connections_per_client)",
                    address_format_host(peer).text, limit);
    }
    return admitted;
}

void admission_leave_client(admission *limiter, const address *peer) {
    pthread_mutex_lock(&limiter->lock);
    client_count *counted =
        (client_count *)hash_map_find(&limiter->by_client, address_client_prefix(peer));
    if (--counted->connections == 0) {
        hash_map_remove(&limiter->by_client, &counted->entry);
        free(counted);
    }
    pthread_mutex_unlock(&limiter->lock);
}
