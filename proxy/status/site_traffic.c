#include "proxy/status/site_traffic.h"

#include "base/core/memory.h"

#include <inttypes.h>

enum { ENOUGH_TO_JUDGE = 20, LONGEST_SPAN_MS = 30000 };

typedef struct site_sample {
    uint64_t at_ms, requests, failed, duration_sum_us;
} site_sample;

typedef enum site_label { LABEL_UNDECIDED, LABEL_OWN, LABEL_OTHER } site_label;

typedef struct site_entry {
    hash_entry entry;
    site_counters *counters;
    uint64_t round;
    site_label label;
    site_sample older, newer;
    char name[];
} site_entry;

static site_entry *find(const site_traffic *all, const site *site_config) {
    return (site_entry *)hash_map_find(&all->sites, span_of(site_name(site_config)));
}

void site_traffic_attach(site_traffic *all, const site_list *sites, size_t worker_count,
                         uint64_t now_ms) {
    for (site *one = sites->items; one < sites->items + sites->count; one++) {
        site_entry *found = find(all, one);
        if (!found) {
            span name = span_of(site_name(one));
            found = memory_zeroed(1, sizeof *found + name.size + 1);
            found->counters = site_counters_create(worker_count);
            found->older.at_ms = found->newer.at_ms = now_ms;
            hash_map_insert(&all->sites, &found->entry,
                            span_make(memcpy(found->name, name.data, name.size), name.size));
        }
        one->counters = found->counters;
    }
}

void site_traffic_begin_round(site_traffic *all) {
    all->round++;
}

void site_traffic_mark(site_traffic *all, const site_list *sites) {
    for (size_t i = 0; i < sites->count; i++)
        find(all, &sites->items[i])->round = all->round;
}

void site_traffic_sweep(site_traffic *all) {
    HASH_MAP_EACH (at, &all->sites) {
        site_entry *swept = (site_entry *)at;
        if (swept->round == all->round)
            continue;
        all->labelled_count -= swept->label == LABEL_OWN;
        if (swept->label == LABEL_OTHER)
            site_counters_add_up(swept->counters, &all->of_removed_others);
        hash_map_remove(&all->sites, at);
        site_counters_free(swept->counters);
        free(swept);
    }
}

void site_traffic_free(site_traffic *all) {
    site_traffic_begin_round(all);
    site_traffic_sweep(all);
    hash_map_free(&all->sites);
}

static site_sample sample_now(const site_entry *sampled, uint64_t now_ms) {
    site_totals totals = {0};
    site_counters_add_up(sampled->counters, &totals);
    return (site_sample){now_ms, site_totals_requests(&totals), totals.figures[SITE_FAILED],
                         totals.figures[SITE_DURATION_SUM_US]};
}

void site_traffic_sample(site_traffic *all, uint64_t now_ms) {
    HASH_MAP_EACH (at, &all->sites) {
        site_entry *sampled = (site_entry *)at;
        site_sample now = sample_now(sampled, now_ms);
        if (now.requests - sampled->newer.requests >= ENOUGH_TO_JUDGE ||
            now_ms - sampled->newer.at_ms >= LONGEST_SPAN_MS) {
            sampled->older = sampled->newer;
            sampled->newer = now;
        }
    }
}

site_recent site_traffic_recent(const site_traffic *all, const site *site_config, uint64_t now_ms) {
    const site_entry *found = find(all, site_config);
    site_sample now = sample_now(found, now_ms);
    site_recent recent = {.window_ms = now_ms - found->older.at_ms,
                          .requests = now.requests - found->older.requests,
                          .failed = now.failed - found->older.failed};
    recent.requests = MAX(recent.requests, recent.failed); /* workers count while this reads */
    recent.mean_ms = (double)(now.duration_sum_us - found->older.duration_sum_us) / 1000 /
                     (double)MAX(recent.requests, 1);
    recent.verdict = node_verdict_of_failures((double)recent.failed, (double)recent.requests);
    if (recent.failed > 0)
        recent.last_failure = request_cause_describe(found->counters->last_failure);
    return recent;
}

/* ---- Metrics ---- */

typedef struct site_series {
    const char *name;
    site_totals totals;
} site_series;

typedef ARRAY_OF(site_series) site_series_list;

static site_series_list gather_series(site_traffic *all, size_t label_limit) {
    site_series_list series = {memory_zeroed(all->sites.count + 1, sizeof(site_series)), 0};
    site_series others = {"(other)", all->of_removed_others};
    HASH_MAP_EACH (at, &all->sites) {
        site_entry *one = (site_entry *)at;
        site_series own = {.name = one->name};
        site_counters_add_up(one->counters, &own.totals);
        if (one->label == LABEL_OWN && all->labelled_count > label_limit) {
            one->label = LABEL_OTHER; /* a reload has lowered the limit */
            all->labelled_count--;
        } else if (one->label == LABEL_UNDECIDED && site_totals_requests(&own.totals) > 0) {
            one->label = all->labelled_count < label_limit ? LABEL_OWN : LABEL_OTHER;
            all->labelled_count += one->label == LABEL_OWN;
        }
        if (one->label == LABEL_OWN)
            series.items[series.count++] = own;
        else if (one->label == LABEL_OTHER)
            site_counters_add_up(one->counters, &others.totals);
    }
    if (site_totals_requests(&others.totals) > 0)
        series.items[series.count++] = others;
    return series;
}

/* Leaves the braces open. */
static void begin_sample(buffer *out, const char *name, const char *suffix, const site_series *of) {
    buffer_printf(out, "%s%s{", name, suffix);
    metrics_write_label(out, "site", of->name);
}

static void write_requests(buffer *out, const site_series_list *series) {
    const char *name = "tlsfarm_site_requests_total";
    metrics_write_family(out, name, METRIC_KIND_COUNTER,
                         "Requests that have ended, by site and by the class of their status.");
    for (const site_series *one = series->items; one < series->items + series->count; one++) {
        for (size_t i = 0; i < STATUS_CLASS_COUNT; i++) {
            begin_sample(out, name, "", one);
            buffer_printf(out, ",code=\"%s\"} %" PRIu64 "\n", status_class_names[i],
                          one->totals.figures[SITE_REQUESTS + i]);
        }
    }
}

static void write_figure(buffer *out, const site_series_list *series, size_t figure,
                         const char *name, const char *help) {
    metrics_write_family(out, name, METRIC_KIND_COUNTER, help);
    for (const site_series *one = series->items; one < series->items + series->count; one++)
        metrics_write_sample(out, name, "site", one->name, (double)one->totals.figures[figure]);
}

static void write_durations(buffer *out, const site_series_list *series) {
    const char *name = "tlsfarm_site_request_duration_seconds";
    metrics_write_family(out, name, METRIC_KIND_HISTOGRAM,
                         "From a request's first byte to its reply's last, by site.");
    for (const site_series *one = series->items; one < series->items + series->count; one++) {
        uint64_t count = 0;
        for (size_t i = 0; i <= SITE_DURATION_BOUND_COUNT; i++) {
            count += one->totals.figures[SITE_DURATIONS + i];
            begin_sample(out, name, "_bucket", one);
            if (i < SITE_DURATION_BOUND_COUNT)
                buffer_printf(out, ",le=\"%g\"} %" PRIu64 "\n",
                              (double)SITE_DURATION_BOUNDS_US[i] / 1e6, count);
            else
                buffer_printf(out, ",le=\"+Inf\"} %" PRIu64 "\n", count);
        }
        begin_sample(out, name, "_sum", one);
        buffer_printf(out, "} %.6f\n", (double)one->totals.figures[SITE_DURATION_SUM_US] / 1e6);
        begin_sample(out, name, "_count", one);
        buffer_printf(out, "} %" PRIu64 "\n", count);
    }
}

void site_traffic_write_metrics(site_traffic *all, size_t label_limit, buffer *out) {
    if (label_limit == 0)
        return;
    site_series_list series = gather_series(all, label_limit);
    write_requests(out, &series);
    write_figure(out, &series, SITE_FAILED, "tlsfarm_site_failed_requests_total",
                 "Requests that failed by a fault of the origin or the proxy, gRPC calls too.");
    write_figure(out, &series, SITE_BYTES_SENT, "tlsfarm_site_response_bytes_total",
                 "Body bytes sent to clients, by site.");
    write_durations(out, &series);
    free(series.items);
}
