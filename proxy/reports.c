#include "proxy/reports.h"

#include "base/core/json.h"
#include "base/core/memory.h"
#include "proxy/certificate_report.h"
#include "proxy/origin/counters.h"
#include "proxy/peers/directory.h"
#include "proxy/status/recent_traffic.h"
#include "proxy/status/site_report.h"

/* Describing thousands of certificates is too slow to do for every summary. */
enum { CERTIFICATE_REVIEW_MS = 10000 };

struct proxy_reports {
    proxy_process *process;
    traffic_history history;
    loop_timer next_sample, next_site_sample;
    node_summary of_certificates;
    uint64_t next_certificate_review_ms;
};

static traffic_sample sample_traffic(const proxy_process *process) {
    tls_totals handshakes = tls_totals_read();
    return (traffic_sample){.at_ms = loop_now_ms(process->loop),
                            .requests = request_totals_read(),
                            .cut_replies = origin_cut_replies_total(),
                            .handshakes = handshakes.full + handshakes.resumed + handshakes.failed,
                            .failed_handshakes = handshakes.failed,
                            .limited_handshakes = handshakes.limited,
                            .rejected_handshakes = handshakes.rejected};
}

static traffic_sample read_recent_traffic(const proxy_reports *self) {
    traffic_sample now = sample_traffic(self->process);
    return traffic_history_recent(&self->history, &now);
}

static void take_sample(loop_timer *timer) {
    proxy_reports *self = CONTAINER_OF(timer, proxy_reports, next_sample);
    traffic_sample now = sample_traffic(self->process);
    traffic_history_add(&self->history, &now);
    timer_set(timer, TRAFFIC_SAMPLE_MS);
}

static void take_site_sample(loop_timer *timer) {
    proxy_process *process = CONTAINER_OF(timer, proxy_reports, next_site_sample)->process;
    site_traffic_sample(&process->site_traffic, loop_now_ms(process->loop));
    timer_set(timer, SITE_TRAFFIC_SAMPLE_MS);
}

static certificate_sources certificate_sources_of(const proxy_process *process) {
    return (certificate_sources){process->current->certificates, process->stapler, process->acme};
}

/* Returns the `certificates` of /v1/status. */
static json_t *review_certificates(proxy_reports *self) {
    certificate_sources sources = certificate_sources_of(self->process);
    json_t *all = certificate_report_status(&sources);
    self->of_certificates = (node_summary){0};
    certificate_report_assess(&sources, all, &self->of_certificates);
    self->next_certificate_review_ms = loop_now_ms(self->process->loop) + CERTIFICATE_REVIEW_MS;
    return all;
}

static peer_counts count_peers(const proxy_process *process) {
    return process->parts.peers ? peer_directory_count(process->parts.peers) : (peer_counts){0};
}

static void report_status(void *context, json_t *status) {
    proxy_reports *self = context;
    const proxy_process *process = self->process;
    const proxy_options *options = &process->current->proxy;
    uint64_t now_ms = loop_now_ms(process->loop);
    tls_totals totals = tls_totals_read();
    traffic_sample recent = read_recent_traffic(self);
    member_set_number(status, "connections", process->parts.limiter.connections);
    json_object_set_new(status, "handshakes",
                        json_pack("{s:I, s:I, s:I, s:I}", "full", (json_int_t)totals.full,
                                  "resumed", (json_int_t)totals.resumed, "not_resumed",
                                  (json_int_t)totals.not_resumed, "failed",
                                  (json_int_t)totals.failed));
    json_object_set_new(status, "traffic", recent_traffic_report(&recent));
    json_object_set_new(status, "cache", cache_status(process->parts.cache));
    peer_counts peers = count_peers(process);
    if (peers.up + peers.down > 0)
        json_object_set_new(
            status, "cache_peers",
            json_pack("{s:I, s:I}", "up", (json_int_t)peers.up, "down", (json_int_t)peers.down));
    json_object_set_new(status, "origins", origin_registry_status(&process->origins, now_ms));
    json_object_set_new(status, "sites",
                        site_report_sites(&options->sites, &process->site_traffic, now_ms));
    json_object_set_new(
        status, "rate_limits",
        site_report_rate_limits(&options->sites, &options->server.limits.handshakes));
    json_object_set_new(status, "certificates", review_certificates(self));
}

static void report_metrics(void *context, buffer *out) {
    proxy_process *process = ((proxy_reports *)context)->process;
    metrics_write_gauge(out, "tlsfarm_connections_open", "Client connections now open.",
                        (double)process->parts.limiter.connections);
    metrics_write_gauge(
        out, "tlsfarm_renewals_held_back",
        "Certificates, client policies, pools and user lists whose renewed files were refused.",
        (double)process->current->refused_renewals);
    cache_write_metrics(process->parts.cache, out);
    peer_counts peers = count_peers(process);
    metrics_write_gauge(out, "tlsfarm_cache_peers", "Other proxies that a miss may ask.",
                        (double)peers.up);
    metrics_write_gauge(out, "tlsfarm_cache_peers_down",
                        "Proxies that offer their cache, but have failed to answer this one.",
                        (double)peers.down);
    origin_registry_write_metrics(&process->origins, out, loop_now_ms(process->loop));
    certificate_sources sources = certificate_sources_of(process);
    certificate_report_metrics(&sources, out);
    site_traffic_write_metrics(&process->site_traffic, process->current->proxy.site_metrics_limit,
                               out);
}

static void assess_resources(const proxy_process *process, node_summary *summary) {
    uint64_t most = process->current->proxy.server.limits.connections;
    summary->connections = process->parts.limiter.connections;
    if (summary->connections >= most)
        summary_add_problem(summary, VERDICT_DEGRADED, 0,
                            "new clients are turned away: proxy.limits.connections is reached");
    if (cache_failing_disks(process->parts.cache) > 0)
        summary_add_problem(summary, VERDICT_DEGRADED, 0,
                            "a cache disk is bypassed, because it is full, fails or hangs");
    if (count_peers(process).down > 0)
        summary_add_problem(summary, VERDICT_DEGRADED, 0, "a cache peer does not answer");
    if (process->current->refused_renewals > 0)
        summary_add_problem(summary, VERDICT_DEGRADED, 0,
                            "renewed TLS or htpasswd files were refused; the log says which");
}

static void assess(void *context, node_summary *summary) {
    proxy_reports *self = context;
    const proxy_process *process = self->process;
    uint64_t now_ms = loop_now_ms(process->loop);
    traffic_sample recent = read_recent_traffic(self);
    recent_traffic_assess(&recent, summary);
    origin_registry_assess(&process->origins, now_ms, summary);
    site_report_assess(&process->current->proxy.sites, &process->site_traffic, now_ms, summary);
    if (now_ms >= self->next_certificate_review_ms)
        json_decref(review_certificates(self));
    summary_merge_problems(summary, &self->of_certificates);
    assess_resources(process, summary);
}

proxy_reports *proxy_reports_start(proxy_process *process) {
    proxy_reports *self = NEW(proxy_reports);
    self->process = process;
    timer_init(&self->next_sample, process->loop, take_sample);
    timer_init(&self->next_site_sample, process->loop, take_site_sample);
    take_sample(&self->next_sample);
    take_site_sample(&self->next_site_sample);
    admin_add_reporter(process->endpoint, &(admin_reporter){report_status, report_metrics, self});
    admin_add_assessor(process->endpoint, assess, self);
    return self;
}

void proxy_reports_stop(proxy_reports *self) {
    if (!self)
        return;
    timer_stop(&self->next_sample);
    timer_stop(&self->next_site_sample);
    free(self);
}
