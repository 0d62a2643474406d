#include "proxy/origin/counters.h"

#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

METRIC_COUNTER(opened, METRICS_PROXY, "tlsfarm_origin_connections_total",
               "Connections begun to origins.");
METRIC_COUNTER(requests_sent, METRICS_PROXY, "tlsfarm_origin_requests_total",
               "Requests sent to origins.");
METRIC_COUNTER(bodies_cut, METRICS_PROXY, "tlsfarm_origin_bodies_cut_total",
               "Replies that an origin broke off, or stalled, after their head.");

void origin_count_connection(void) {
    metric_add(&opened, 1);
}

void origin_count_request(void) {
    metric_add(&requests_sent, 1);
}

void origin_count_cut_reply(origin_server *server, const char *cause) {
    metric_add(&bodies_cut, 1);
    log_limited(LOG_WARNING, "origin %s cut a reply short: %s", origin_server_format(server).text,
                cause);
}

uint64_t origin_cut_replies_total(void) {
    return metric_total(&bodies_cut, 0);
}
