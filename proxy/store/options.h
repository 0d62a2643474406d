/* The `proxy.cache` section. Loading it checks the folders and opens nothing. */
#pragma once

#include "base/config/option.h"

#define STORE_PATHS_MOST 64

typedef struct store_options {
    bool enabled;
    bool peers; /* not for the store itself; see proxy/peers */
    uint64_t memory_bytes;
    option_texts paths; /* one volume each; with none the store is in memory alone */
    uint64_t size_bytes;
    uint64_t max_object_bytes; /* 0: whatever the sizes above allow */
    uint64_t average_object_bytes;
    uint64_t sync_interval_ms, disk_timeout_ms;
    uint64_t read_threads;
    double traffic_weight;
} store_options;

extern const option_table store_option_table;

/* A store keeps the options that it was opened with, so a reload must compare them. Returns the
 * first key that differs, or NULL. */
const char *store_options_difference(const store_options *running, const store_options *wanted);
