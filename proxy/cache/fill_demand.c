#include "proxy/cache/fill_demand.h"

#include "base/http/http_message.h"

#define GRACE_MS 1000

/* A body of known size must keep a pace that would bring all of it in five minutes. */
#define PERIOD_MS 10000
#define PERIODS_MOST 30
#define UNSIZED_PERIOD_BYTES (64 * KIB)

fill_demand fill_demand_of_body(uint64_t size, bool is_reusable, bool is_finite) {
    if (is_reusable && size != HTTP_LENGTH_UNKNOWN)
        return (fill_demand){.least_bytes = size / PERIODS_MOST + 1};
    return (fill_demand){.least_bytes = is_reusable && is_finite ? UNSIZED_PERIOD_BYTES : 0};
}

bool fill_demand_check(fill_demand *demand, bool has_audience, uint64_t written) {
    demand->unread_ms += FILL_DEMAND_CHECK_MS;
    bool pays = demand->least_bytes > 0;
    if (has_audience || (pays && written - demand->period_start_bytes >= demand->least_bytes)) {
        demand->period_start_bytes = written;
        demand->unread_ms = 0;
    }
    return demand->unread_ms < (pays ? PERIOD_MS : GRACE_MS);
}
