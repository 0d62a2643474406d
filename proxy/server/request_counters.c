#include "proxy/server/request_counters.h"

#include "proxy/pipeline/site.h"
#include "proxy/server/site_counters.h"

static const char *cause_names[CAUSE_COUNT]; /* set before main */

METRIC_COUNTER_BY(requests, METRICS_PROXY, "tlsfarm_requests_total",
                  "Requests that have ended, by the class of their status.", "code",
                  status_class_names);
METRIC_COUNTER_BY(unserved, METRICS_PROXY, "tlsfarm_requests_unserved_total",
                  "Clients' requests that failed, were refused or were abandoned.", "cause",
                  cause_names);
METRIC_COUNTER(bytes_sent, METRICS_PROXY, "tlsfarm_response_bytes_total",
               "Body bytes sent to clients.");
METRIC_COUNTER(bytes_received, METRICS_PROXY, "tlsfarm_request_bytes_total",
               "Body bytes received from clients.");
METRIC_HISTOGRAM(durations, METRICS_PROXY, "tlsfarm_request_duration_seconds",
                 "From a request's first byte to its reply's last. Tunnels are left out.");

cause_facts request_cause_describe(request_cause cause) {
    switch (cause) {
    case CAUSE_ORIGIN_ERROR:
        return (cause_facts){"origin_error", "the origin answers with a 5xx", 0, CAUSE_FAILED};
    case CAUSE_GRPC_ERROR:
        return (cause_facts){"grpc_error", "the origin ends gRPC calls as UNAVAILABLE or INTERNAL",
                             0, CAUSE_FAILED};
    case CAUSE_OWN_REPLY:
        return (cause_facts){"own_reply", "the proxy answers with a 5xx, as a route's respond may",
                             0, CAUSE_FAILED};
    case CAUSE_CLIENT_LEFT:
        return (cause_facts){"client_left", "the client left before its reply began", 0,
                             CAUSE_ABANDONED};
    default:
        break;
    }
    refusal reason = (refusal)cause;
    unsigned status = refusal_status(reason);
    /* These two statuses mean that the client asked for what the proxy does not do. */
    bool is_failure = status >= 500 && status != 501 && status != 505;
    return (cause_facts){refusal_name(reason), refusal_details(reason), status,
                         is_failure ? CAUSE_FAILED : CAUSE_REFUSED};
}

__attribute__((constructor)) static void name_causes(void) {
    for (unsigned cause = 0; cause < CAUSE_COUNT; cause++)
        cause_names[cause] = request_cause_describe(cause).name;
}

/* REFUSAL_NONE if the request was served, which includes an origin's own 4xx. */
static unsigned find_cause(const ended_request *ended) {
    const request *req = ended->req;
    if (req->has_grpc_status && req->grpc_status == GRPC_OK)
        return REFUSAL_NONE;
    if (req->refusal != REFUSAL_NONE)
        return req->refusal;
    if (ended->status == 0)
        return CAUSE_CLIENT_LEFT;
    if (ended->status >= 500)
        return ended->reply->is_local ? CAUSE_OWN_REPLY : CAUSE_ORIGIN_ERROR;
    bool is_broken_call = req->has_grpc_status && (req->grpc_status == GRPC_UNAVAILABLE ||
                                                   req->grpc_status == GRPC_INTERNAL);
    return is_broken_call ? CAUSE_GRPC_ERROR : REFUSAL_NONE;
}

/* `tally` is NULL where the request has no site. */
__attribute__((noinline)) static void note_cause(const ended_request *ended, site_tally *tally) {
    unsigned cause = find_cause(ended);
    if (cause == REFUSAL_NONE)
        return;
    metric_add_at(&unserved, cause, 1);
    if (!tally || request_cause_describe(cause).kind != CAUSE_FAILED)
        return;
    site_counters *counters = ended->req->site->counters;
    if (counters->last_failure != cause)
        counters->last_failure = cause;
    site_tally_add(tally, SITE_FAILED, 1);
}

static void note_site_duration(site_tally *tally, uint64_t duration_us) {
    size_t bucket = 0;
    while (bucket < SITE_DURATION_BOUND_COUNT && duration_us > SITE_DURATION_BOUNDS_US[bucket])
        bucket++;
    site_tally_add(tally, SITE_DURATIONS + bucket, 1);
    site_tally_add(tally, SITE_DURATION_SUM_US, duration_us);
}

void request_counters_note(const ended_request *ended, size_t worker_index) {
    const request *req = ended->req;
    unsigned status = ended->status;
    size_t status_class = MIN(status / 100, 5);
    metric_add_at(&requests, status_class, 1);
    metric_add(&bytes_sent, ended->bytes_sent);
    if (ended->bytes_received > 0)
        metric_add(&bytes_received, ended->bytes_received);
    if (status != 101)
        metric_observe_us(&durations, ended->duration_us);

    site_tally *tally = NULL;
    if (req->site && req->site->counters) {
        tally = site_counters_tally(req->site->counters, worker_index);
        site_tally_add(tally, SITE_REQUESTS + status_class, 1);
        site_tally_add(tally, SITE_BYTES_SENT, ended->bytes_sent);
        if (status != 101)
            note_site_duration(tally, ended->duration_us);
    }
    if (status == 0 || status >= 400 || req->has_grpc_status)
        note_cause(ended, tally);
}

request_totals request_totals_read(void) {
    /* The causes first: a request is counted before its cause, so they never outnumber it. */
    request_totals totals = {.durations = metric_buckets_read(&durations)};
    for (size_t i = 0; i < CAUSE_COUNT; i++)
        totals.by_cause[i] = metric_total(&unserved, i);
    for (size_t i = 0; i < STATUS_CLASS_COUNT; i++)
        totals.requests += metric_total(&requests, i);
    return totals;
}
