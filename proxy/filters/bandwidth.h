/* Limits how fast each reply's body is sent. */
#pragma once

#include "base/config/option.h"
#include "proxy/message/filter.h"

/* A site's or route's `bandwidth_limit`. */
typedef struct bandwidth_options {
    uint64_t bytes_per_s; /* 0: no limit */
    uint64_t free_bytes;
} bandwidth_options;

extern const option_table bandwidth_option_table;
extern const filter bandwidth_filter;
