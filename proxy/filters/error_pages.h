/* The filter that gives an error the operator's page as its body. */
#pragma once

#include "proxy/message/filter.h"
#include "proxy/message/page_file.h"

typedef struct error_page {
    const char *name; /* the status, as written */
    page_file file;
    bool is_for_origin_too;
    unsigned status;
} error_page;

typedef struct error_page_options {
    ARRAY_OF(error_page) pages;
    const struct error_page_options *outer; /* for a route: its site's, for the other statuses */
} error_page_options;

/* For a named list of `error_page`. */
extern const option_table error_page_table;

extern const filter error_pages_filter;

/* The same for a request that was refused before it had a route. Its options are the site's. */
extern const filter site_error_pages_filter;
