/* The counters of every site that any live settings have. Sites with the same name share theirs,
 * which is how they survive a reload. Belongs to the main thread. All zero is empty. */
#pragma once

#include "admin/summary.h"
#include "base/core/hash_map.h"
#include "proxy/pipeline/site.h"
#include "proxy/server/request_counters.h"
#include "proxy/server/site_counters.h"

enum { SITE_TRAFFIC_SAMPLE_MS = 5000 };

typedef struct site_traffic {
    hash_map sites;
    uint64_t round;
    size_t labelled_count;
    site_totals of_removed_others; /* keeps the series of the unlabelled sites from falling */
} site_traffic;

/* Gives each site its counters. Call it before the workers get these sites. */
void site_traffic_attach(site_traffic *all, const site_list *sites, size_t worker_count,
                         uint64_t now_ms);

/* Collection: begin a round, mark the sites of all live settings, and sweep away the rest. */
void site_traffic_begin_round(site_traffic *all);
void site_traffic_mark(site_traffic *all, const site_list *sites);
void site_traffic_sweep(site_traffic *all);
void site_traffic_free(site_traffic *all);

/* Call it every SITE_TRAFFIC_SAMPLE_MS. */
void site_traffic_sample(site_traffic *all, uint64_t now_ms);

/* A site's last 5 to 10 seconds, or up to a minute if it has few requests. */
typedef struct site_recent {
    uint64_t window_ms, requests, failed;
    double mean_ms;
    node_verdict verdict;
    cause_facts last_failure; /* if any failed */
} site_recent;

site_recent site_traffic_recent(const site_traffic *all, const site *site_config, uint64_t now_ms);

/* The first `label_limit` sites to be seen with a request get series of their own, and keep them.
 * The rest share those of the site "(other)". */
void site_traffic_write_metrics(site_traffic *all, size_t label_limit, buffer *out);
