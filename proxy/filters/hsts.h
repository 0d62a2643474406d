/* Adds Strict-Transport-Security (RFC 6797) to replies that go out over TLS. */
#pragma once

#include "base/config/option.h"
#include "proxy/message/filter.h"

/* A site's `hsts`. */
typedef struct hsts_options {
    uint64_t max_age_ms;
    bool include_subdomains, preload;
    span value; /* of the header; empty if none is sent */
} hsts_options;

extern const option_table hsts_option_table;
extern const filter hsts_filter;
