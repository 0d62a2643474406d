/* Counters, gauges and latency histograms. A module declares its own at file scope. Each thread
 * counts in its own slots, with no lock and no shared cache line; reading adds them up.
 *
 *     METRIC_COUNTER(accepted, METRICS_PROXY, "tlsfarm_connections_total", "Connections taken.");
 *     metric_add(&accepted, 1);
 */
#pragma once

#include "base/core/buffer.h"

#include <stdatomic.h>

/* Which roles show a metric. */
typedef enum metric_group {
    METRICS_COMMON = 1,
    METRICS_FARM = 2,
    METRICS_PROXY = 4,
    METRICS_BALANCER = 8,
} metric_group;

typedef enum metric_kind {
    METRIC_KIND_COUNTER,
    METRIC_KIND_GAUGE,
    METRIC_KIND_HISTOGRAM
} metric_kind;

typedef struct metric {
    metric_kind kind;
    metric_group group;
    const char *name, *help, *label;
    const char *const *label_values; /* a NULL among them is not shown */
    size_t label_count, first_slot;
    struct metric *next;
} metric;

void metric_register(metric *declared);

#define METRIC_DECLARE(variable, ...)                                                              \
    static metric variable;                                                                        \
    __attribute__((constructor)) static void variable##_register(void) {                           \
        metric_register(&(variable));                                                              \
    }                                                                                              \
    static metric variable = {__VA_ARGS__, 0, NULL}

#define METRIC_COUNTER(variable, group, name, help)                                                \
    METRIC_DECLARE(variable, METRIC_KIND_COUNTER, group, name, help, NULL, NULL, 1)
#define METRIC_GAUGE(variable, group, name, help)                                                  \
    METRIC_DECLARE(variable, METRIC_KIND_GAUGE, group, name, help, NULL, NULL, 1)
/* The name ends in _seconds. */
#define METRIC_HISTOGRAM(variable, group, name, help)                                              \
    METRIC_DECLARE(variable, METRIC_KIND_HISTOGRAM, group, name, help, NULL, NULL, 1)
/* One series for each string in the array `values`, usually the names of an enum. */
#define METRIC_COUNTER_BY(variable, group, name, help, label, values)                              \
    METRIC_DECLARE(variable, METRIC_KIND_COUNTER, group, name, help, label, values,                \
                   COUNT_OF(values))

void metric_add_at(const metric *counted, size_t label_index, uint64_t amount);

static inline void metric_add(const metric *counted, uint64_t amount) {
    metric_add_at(counted, 0, amount);
}

/* For gauges. */
static inline void metric_subtract(const metric *counted, uint64_t amount) {
    metric_add_at(counted, 0, 0 - amount);
}

void metric_observe_us(const metric *histogram, uint64_t duration_us);

/* The sum over all threads. */
uint64_t metric_total(const metric *counted, size_t label_index);

enum { METRIC_BUCKET_COUNT = 17 };

/* How many of a histogram's observations fell in each bucket. */
typedef struct metric_buckets {
    uint64_t counts[METRIC_BUCKET_COUNT];
} metric_buckets;

metric_buckets metric_buckets_read(const metric *histogram);

/* An estimate, as Prometheus makes it: never above the last bound, 10 s. 0 with no observation. */
double metric_buckets_quantile_us(const metric_buckets *buckets, double quantile);

/* Appends the Prometheus text of every declared metric in the groups that are or-ed in `groups`. */
void metrics_write(buffer *out, unsigned groups);

/* For series that are worked out when asked for: a family's heading, then each sample. `label` may
 * be NULL; `label_value` is escaped. */
void metrics_write_family(buffer *out, const char *name, metric_kind kind, const char *help);
void metrics_write_sample(buffer *out, const char *name, const char *label, const char *label_value,
                          double value);

/* Appends `label="value"`, for a sample with several labels. */
void metrics_write_label(buffer *out, const char *label, const char *label_value);

/* A family of one gauge with no label. */
void metrics_write_gauge(buffer *out, const char *name, const char *help, double value);
