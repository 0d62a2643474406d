#include "base/telemetry/metrics.h"

#include "base/core/list.h"
#include "base/core/memory.h"

#include <inttypes.h>
#include <pthread.h>

static const uint64_t BUCKET_BOUNDS_US[] = {100,     250,     500,     1000,    2500,   5000,
                                            10000,   25000,   50000,   100000,  250000, 500000,
                                            1000000, 2500000, 5000000, 10000000};

/* A histogram's slots: one for each bound, one for the rest, and the sum. */
enum { BOUND_COUNT = COUNT_OF(BUCKET_BOUNDS_US), SUM_SLOT = BOUND_COUNT + 1, SLOT_COUNT = 1536 };
_Static_assert(METRIC_BUCKET_COUNT == BOUND_COUNT + 1, "a bucket for each bound, and the rest");

/* Written by one thread, read by any. */
typedef struct thread_slots {
    list link;
    _Atomic uint64_t values[SLOT_COUNT];
} thread_slots;

static struct {
    pthread_mutex_t lock;
    pthread_key_t at_thread_exit;
    metric *first; /* sorted by name */
    size_t slots_used;
    list threads;
    uint64_t of_ended_threads[SLOT_COUNT];
} registry = {.lock = PTHREAD_MUTEX_INITIALIZER, .threads = {&registry.threads, &registry.threads}};

static _Thread_local thread_slots *own_slots;

static void thread_slots_retire(void *argument) {
    thread_slots *slots = argument;
    pthread_mutex_lock(&registry.lock);
    for (size_t i = 0; i < SLOT_COUNT; i++)
        registry.of_ended_threads[i] += slots->values[i];
    list_remove(&slots->link);
    pthread_mutex_unlock(&registry.lock);
    free(slots);
    own_slots = NULL;
}

__attribute__((noinline)) static void thread_slots_create(void) {
    own_slots = NEW(thread_slots);
    pthread_setspecific(registry.at_thread_exit, own_slots);
    pthread_mutex_lock(&registry.lock);
    list_push_back(&registry.threads, &own_slots->link);
    pthread_mutex_unlock(&registry.lock);
}

void metric_register(metric *declared) {
    if (!registry.first)
        ASSERT(pthread_key_create(&registry.at_thread_exit, thread_slots_retire) == 0);
    declared->first_slot = registry.slots_used;
    registry.slots_used +=
        declared->kind == METRIC_KIND_HISTOGRAM ? SUM_SLOT + 1 : declared->label_count;
    ASSERT(registry.slots_used <= SLOT_COUNT);

    metric **link = &registry.first;
    while (*link && strcmp((*link)->name, declared->name) < 0)
        link = &(*link)->next;
    declared->next = *link;
    *link = declared;
}

static void slot_add(size_t slot, uint64_t amount) {
    if (!own_slots)
        thread_slots_create();
    _Atomic uint64_t *value = &own_slots->values[slot];
    atomic_store_explicit(value, atomic_load_explicit(value, memory_order_relaxed) + amount,
                          memory_order_relaxed);
}

void metric_add_at(const metric *counted, size_t label_index, uint64_t amount) {
    ASSERT(label_index < counted->label_count);
    slot_add(counted->first_slot + label_index, amount);
}

void metric_observe_us(const metric *histogram, uint64_t duration_us) {
    size_t bucket = 0;
    while (bucket < BOUND_COUNT && duration_us > BUCKET_BOUNDS_US[bucket])
        bucket++;
    slot_add(histogram->first_slot + bucket, 1);
    slot_add(histogram->first_slot + SUM_SLOT, duration_us);
}

uint64_t metric_total(const metric *counted, size_t label_index) {
    size_t slot = counted->first_slot + label_index;
    pthread_mutex_lock(&registry.lock);
    uint64_t total = registry.of_ended_threads[slot];
    LIST_EACH (link, &registry.threads)
        total += CONTAINER_OF(link, thread_slots, link)->values[slot];
    pthread_mutex_unlock(&registry.lock);
    return total;
}

metric_buckets metric_buckets_read(const metric *histogram) {
    metric_buckets buckets;
    for (size_t i = 0; i < METRIC_BUCKET_COUNT; i++)
        buckets.counts[i] = metric_total(histogram, i);
    return buckets;
}

double metric_buckets_quantile_us(const metric_buckets *buckets, double quantile) {
    double rank = 0, lower_us = 0;
    for (size_t i = 0; i < METRIC_BUCKET_COUNT; i++)
        rank += (double)buckets->counts[i] * quantile;
    for (size_t i = 0; i < BOUND_COUNT && rank > 0; i++) {
        double count = (double)buckets->counts[i], upper_us = (double)BUCKET_BOUNDS_US[i];
        if (rank <= count)
            return lower_us + (upper_us - lower_us) * rank / count;
        rank -= count;
        lower_us = upper_us;
    }
    return lower_us;
}

void metrics_write_family(buffer *out, const char *name, metric_kind kind, const char *help) {
    static const char *const kinds[] = {"counter", "gauge", "histogram"};
    buffer_printf(out, "# HELP %s %s\n# TYPE %s %s\n", name, help, name, kinds[kind]);
}

void metrics_write_label(buffer *out, const char *label, const char *label_value) {
    buffer_printf(out, "%s=\"", label);
    for (const char *at = label_value; *at; at++) {
        if (*at == '"' || *at == '\\' || *at == '\n')
            buffer_append(out, SPAN("\\"));
        buffer_append(out, *at == '\n' ? SPAN("n") : span_make(at, 1));
    }
    buffer_append(out, SPAN("\""));
}

void metrics_write_sample(buffer *out, const char *name, const char *label, const char *label_value,
                          double value) {
    buffer_append(out, span_of(name));
    if (label) {
        buffer_append(out, SPAN("{"));
        metrics_write_label(out, label, label_value);
        buffer_append(out, SPAN("}"));
    }
    buffer_printf(out, " %.15g\n", value);
}

void metrics_write_gauge(buffer *out, const char *name, const char *help, double value) {
    metrics_write_family(out, name, METRIC_KIND_GAUGE, help);
    metrics_write_sample(out, name, NULL, NULL, value);
}

static void write_histogram(buffer *out, const metric *histogram) {
    const char *name = histogram->name;
    uint64_t count = 0;
    for (size_t i = 0; i < BOUND_COUNT; i++) {
        count += metric_total(histogram, i);
        buffer_printf(out, "%s_bucket{le=\"%g\"} %" PRIu64 "\n", name,
                      (double)BUCKET_BOUNDS_US[i] / 1e6, count);
    }
    count += metric_total(histogram, BOUND_COUNT);
    buffer_printf(out, "%s_bucket{le=\"+Inf\"} %" PRIu64 "\n%s_sum %.6f\n%s_count %" PRIu64 "\n",
                  name, count, name, (double)metric_total(histogram, SUM_SLOT) / 1e6, name, count);
}

static void write_series(buffer *out, const metric *shown) {
    for (size_t i = 0; i < shown->label_count; i++) {
        const char *label_value = shown->label ? shown->label_values[i] : "";
        if (label_value)
            metrics_write_sample(out, shown->name, shown->label, label_value,
                                 (double)(int64_t)metric_total(shown, i));
    }
}

void metrics_write(buffer *out, unsigned groups) {
    for (const metric *shown = registry.first; shown; shown = shown->next) {
        if (!(shown->group & groups))
            continue;
        metrics_write_family(out, shown->name, shown->kind, shown->help);
        if (shown->kind == METRIC_KIND_HISTOGRAM)
            write_histogram(out, shown);
        else
            write_series(out, shown);
    }
}
