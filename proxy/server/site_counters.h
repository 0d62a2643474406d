/* What one site's requests came to. Each worker counts in a tally of its own, with no lock and no
 * shared cache line; the main thread adds them up. */
#pragma once

#include "base/core/compiler.h"

#include <stdatomic.h>

enum { STATUS_CLASS_COUNT = 6, SITE_DURATION_BOUND_COUNT = 5 };

/* "none", for a client that left before its reply began, and "1xx" to "5xx". */
extern const char *const status_class_names[STATUS_CLASS_COUNT];

static const uint64_t SITE_DURATION_BOUNDS_US[SITE_DURATION_BOUND_COUNT] = {10000, 50000, 250000,
                                                                            1000000, 5000000};

/* The places in a tally. */
enum {
    SITE_REQUESTS = 0, /* one for each class of status */
    SITE_BYTES_SENT = SITE_REQUESTS + STATUS_CLASS_COUNT,
    SITE_DURATION_SUM_US,
    SITE_DURATIONS, /* one for each bound, and one for the rest */
    SITE_FAILED = SITE_DURATIONS + SITE_DURATION_BOUND_COUNT + 1,
    SITE_FIGURE_COUNT,
};

typedef struct site_tally {
    _Alignas(64) _Atomic uint64_t figures[SITE_FIGURE_COUNT];
} site_tally;

typedef struct site_counters {
    _Atomic unsigned last_failure; /* a request_cause */
    size_t worker_count;
    site_tally *_Atomic tallies[]; /* by worker; NULL until that one has served the site */
} site_counters;

site_counters *site_counters_create(size_t worker_count);
void site_counters_free(site_counters *counters);

/* On that worker. */
site_tally *site_counters_add_tally(site_counters *counters, size_t worker_index);

static inline site_tally *site_counters_tally(site_counters *counters, size_t worker_index) {
    site_tally *own = atomic_load_explicit(&counters->tallies[worker_index], memory_order_relaxed);
    return own ? own : site_counters_add_tally(counters, worker_index);
}

static inline void site_tally_add(site_tally *own, size_t figure, uint64_t amount) {
    _Atomic uint64_t *value = &own->figures[figure];
    atomic_store_explicit(value, atomic_load_explicit(value, memory_order_relaxed) + amount,
                          memory_order_relaxed);
}

typedef struct site_totals {
    uint64_t figures[SITE_FIGURE_COUNT];
} site_totals;

/* Adds every worker's tally to `totals`. Any thread. */
void site_counters_add_up(const site_counters *counters, site_totals *totals);
uint64_t site_totals_requests(const site_totals *totals);
