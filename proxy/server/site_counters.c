#include "proxy/server/site_counters.h"

#include "base/core/memory.h"

#include <string.h>

const char *const status_class_names[] = {"none", "1xx", "2xx", "3xx", "4xx", "5xx"};

site_counters *site_counters_create(size_t worker_count) {
    site_counters *counters = memory_zeroed(1, sizeof *counters + worker_count * sizeof(void *));
    counters->worker_count = worker_count;
    return counters;
}

void site_counters_free(site_counters *counters) {
    for (size_t i = 0; i < counters->worker_count; i++)
        free(counters->tallies[i]);
    free(counters);
}

site_tally *site_counters_add_tally(site_counters *counters, size_t worker_index) {
    site_tally *own = memory_checked(aligned_alloc(_Alignof(site_tally), sizeof *own));
    memset(own, 0, sizeof *own);
    counters->tallies[worker_index] = own;
    return own;
}

void site_counters_add_up(const site_counters *counters, site_totals *totals) {
    for (size_t worker = 0; worker < counters->worker_count; worker++) {
        const site_tally *tally = counters->tallies[worker];
        for (size_t i = 0; tally && i < SITE_FIGURE_COUNT; i++)
            totals->figures[i] += tally->figures[i];
    }
}

uint64_t site_totals_requests(const site_totals *totals) {
    uint64_t requests = 0;
    for (size_t i = 0; i < STATUS_CLASS_COUNT; i++)
        requests += totals->figures[SITE_REQUESTS + i];
    return requests;
}
