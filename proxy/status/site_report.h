/* The sites, their routes and their rate limits, as /v1/status shows them. Values that a config may
 * use as secrets, such as those of a route's `headers`, are left out. Main thread. */
#pragma once

#include "proxy/status/site_traffic.h"

/* Each returns a new array. */
MUST_USE json_t *site_report_sites(const site_list *sites, const site_traffic *traffic,
                                   uint64_t now_ms);
MUST_USE json_t *site_report_rate_limits(const site_list *sites, const rate_rule *handshakes);

/* Names the sites whose requests fail, if there are several sites. */
void site_report_assess(const site_list *sites, const site_traffic *traffic, uint64_t now_ms,
                        node_summary *summary);
