/* Notes a reply's Cache-Status for the access log, before a header edit can remove it. */
#pragma once

#include "proxy/message/filter.h"

/* Its options are a bool: whether the request will be logged. */
extern const filter log_cache_status_filter;
