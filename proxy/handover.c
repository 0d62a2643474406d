#include "proxy/handover.h"

#include "base/core/clock.h"
#include "dcache/handover.h"
#include "proxy/origin/health_state.h"
#include "proxy/store/handover.h"

#include <unistd.h>

#define ORIGINS_PART "origins"
#define RATE_LIMITS_PART "rate limits"

enum { FARM_POLL_US = 2000 };

bool handover_take_records(proxy_process *process, const settings *first, fault *why) {
    const store_options *storage = &first->proxy.store;
    bool is_successor = service_is_successor(process->service);
    if ((is_successor && storage->enabled && !store_check_folders(storage, why)) ||
        !dcache_join_upgrades(process->parts.dcache, process->service, why))
        return false;
    if (is_successor)
        dcache_start(process->parts.dcache);
    return true;
}

/* A successor may never become ready in its farm. It must find that out before it takes the disks.
 */
static bool await_farm(const dcache *farm, uint64_t timeout_ms, fault *why) {
    uint64_t deadline_ms = clock_monotonic_ms() + timeout_ms;
    while (!dcache_is_ready(farm) && clock_monotonic_ms() < deadline_ms)
        usleep(FARM_POLL_US);
    return dcache_is_ready(farm) ||
           fault_set(why, "it did not catch up with the farm within upgrade_timeout");
}

bool handover_take_cache(proxy_process *process, const settings *first, fault *why) {
    proxy_parts *parts = &process->parts;
    bool is_successor = service_is_successor(process->service);
    if (is_successor && !await_farm(parts->dcache, first->node.upgrade_timeout_ms, why))
        return false;
    parts->cache =
        cache_take_over(process->service, process->loop, &first->proxy.store, parts->dcache, why);
    if (!parts->cache)
        return false;
    process->cache_offer = cache_offer_open(process->service, parts->cache);
    return true;
}

static int give_origins(void *registry, buffer *state) {
    health_state_save(registry, state);
    return -1;
}

static int give_rate_limits(void *limiter, buffer *state) {
    rate_table_save(rate_limiter_table(limiter), (int64_t)clock_monotonic_us() * 1000,
                    HANDOVER_STATE_MAX, state);
    return -1;
}

void handover_take_counts(proxy_process *process) {
    service *running = process->service;
    rate_limiter *limiter = process->parts.rate_limits;
    buffer state = {0};
    if (service_inherit(running, ORIGINS_PART, &state, NULL))
        health_state_load(&process->origins, buffer_span(&state));
    buffer_free(&state);
    if (service_inherit(running, RATE_LIMITS_PART, &state, NULL))
        rate_table_load(rate_limiter_table(limiter), buffer_span(&state),
                        (int64_t)clock_monotonic_us() * 1000);
    buffer_free(&state);
    service_add_part(running,
                     &(handover_part){ORIGINS_PART, give_origins, .context = &process->origins});
    service_add_part(running,
                     &(handover_part){RATE_LIMITS_PART, give_rate_limits, .context = limiter});
}
