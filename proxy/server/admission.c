#include "proxy/server/admission.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <inttypes.h>

enum { LIMIT_IN_ALL, LIMIT_PER_CLIENT };
static const char *const limit_names[] = {"connections", "connections_per_client"};

METRIC_COUNTER_BY(refused, METRICS_PROXY, "tlsfarm_connections_refused_total",
                  "Client connections closed for passing a limit.", "limit", limit_names);

/* One subscriber gets a whole IPv6 /64. */
enum { CLIENT_KEY_BYTES = 8 };

typedef struct client_count {
    hash_entry entry;
    uint64_t connections;
    char key[CLIENT_KEY_BYTES];
} client_count;

static span client_key(const address *peer) {
    return span_first(address_host_bytes(peer), CLIENT_KEY_BYTES);
}

void admission_init(admission *gate) {
    *gate = (admission){.lock = PTHREAD_MUTEX_INITIALIZER};
}

void admission_free(admission *gate) {
    hash_map_free(&gate->by_client);
}

bool admission_enter(admission *gate, uint64_t limit) {
    if (++gate->connections <= limit)
        return true;
    gate->connections--;
    metric_add_at(&refused, LIMIT_IN_ALL, 1);
    log_limited(LOG_WARNING,
                "closing new connections: %" PRIu64 " are open (proxy.limits.connections)", limit);
    return false;
}

void admission_leave(admission *gate) {
    gate->connections--;
}

bool admission_enter_client(admission *gate, const address *peer, uint64_t limit) {
    span key = client_key(peer);
    pthread_mutex_lock(&gate->lock);
    client_count *counted = (client_count *)hash_map_find(&gate->by_client, key);
    if (!counted) {
        counted = NEW(client_count);
        hash_map_insert(&gate->by_client, &counted->entry,
                        span_make(memcpy(counted->key, key.data, key.size), key.size));
    }
    bool admitted = counted->connections < limit;
    counted->connections += admitted;
    pthread_mutex_unlock(&gate->lock);

    if (!admitted) {
        metric_add_at(&refused, LIMIT_PER_CLIENT, 1);
        log_limited(LOG_WARNING,
                    "closing new connections from %s: it has %" PRIu64
                    " (proxy.limits.connections_per_client)",
                    address_format_host(peer).text, limit);
    }
    return admitted;
}

void admission_leave_client(admission *gate, const address *peer) {
    pthread_mutex_lock(&gate->lock);
    client_count *counted = (client_count *)hash_map_find(&gate->by_client, client_key(peer));
    if (--counted->connections == 0) {
        hash_map_remove(&gate->by_client, &counted->entry);
        free(counted);
    }
    pthread_mutex_unlock(&gate->lock);
}
