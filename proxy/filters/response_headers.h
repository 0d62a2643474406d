/* Applies a route's `response_headers`. */
#pragma once

#include "proxy/message/filter.h"

/* Its options are `header_edits`. */
extern const filter response_headers_filter;
