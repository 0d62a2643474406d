/* The `access_log` of the proxy, a site or a route. server/access_log.h writes the lines. */
#pragma once

#include "proxy/message/template.h"

typedef enum access_log_style {
    ACCESS_LOG_COMBINED,
    ACCESS_LOG_JSON,
    ACCESS_LOG_TEMPLATE
} access_log_style;

typedef struct access_log_format {
    access_log_style style;
    text_template line;   /* for ACCESS_LOG_TEMPLATE */
    template_place place; /* how its values are escaped */
} access_log_format;

typedef struct access_log_options {
    const char *path; /* NULL: off */
    access_log_format format;
    struct log_file *file; /* not a key: `path`, once the main thread has opened it */
} access_log_options;

extern const option_table access_log_option_table;
