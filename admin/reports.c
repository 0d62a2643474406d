#include "admin/reports.h"

#include "admin/ramp.h"
#include "base/core/clock.h"
#include "base/core/json.h"
#include "base/core/memory.h"
#include "base/core/version.h"
#include "base/provider/provider.h"
#include "base/telemetry/metrics.h"

#include <math.h>
#include <sys/resource.h>
#include <unistd.h>
#include <uv.h>

enum { READY_BRIEF_MS = 500 };

static const char *const phase_names[] = {
    [ADMIN_STARTING] = "starting", [ADMIN_READY] = "ready", [ADMIN_DRAINING] = "draining"};

static admin_health health_read(const admin_reports *reports) {
    admin_health health = reports->role.health(reports->role.context);
    health.load = round(fmin(fmax(health.load, 0), 1) * 1000) / 1000;
    return health;
}

static void assess_certificate(const admin_tls *tls, node_summary *summary) {
    admin_tls_facts facts = admin_tls_describe(tls);
    int64_t now_s = (int64_t)(clock_wall_ms() / 1000);
    if (facts.renewal_refusal)
        summary_add_problem(summary, VERDICT_DEGRADED, 0,
                            "the admin listener's renewed files were refused: %s",
                            facts.renewal_refusal);
    if (summary_certificate_ends_soon(facts.starts_s, facts.expires_s, now_s))
        summary_add_problem(summary, VERDICT_DEGRADED, 0, "the admin listener's certificate %s",
                            facts.expires_s > now_s ? "expires soon" : "has expired");
}

static node_summary summarize(const admin_reports *reports, admin_health health) {
    node_summary summary = {0};
    for (size_t i = 0; i < reports->assessors.count; i++)
        reports->assessors.items[i].assess(reports->assessors.items[i].context, &summary);
    if (health.phase != ADMIN_READY)
        summary_add_problem(&summary, VERDICT_DEGRADED, 0, "it is %s, and fails /ready",
                            phase_names[health.phase]);
    if (load_level_of(health.load) == LOAD_OVER)
        summary_add_problem(&summary, VERDICT_DEGRADED, 0, "its workers are %.0f%% busy",
                            health.load * 100);
    if (reports->reload_refused_wall_ms != 0)
        summary_add_problem(&summary, VERDICT_DEGRADED,
                            (int64_t)(reports->reload_refused_wall_ms / 1000),
                            "the last reload was refused, so the old config is still in force");
    if (*reports->tls)
        assess_certificate(*reports->tls, &summary);
    return summary;
}

static void report_identity(const admin_reports *reports, admin_health health, json_t *into) {
    json_object_update_new(
        into, json_pack("{ss ss sf sI}", "version", TLSFARM_VERSION, "state",
                        phase_names[health.phase], "load", health.load, "uptime_s",
                        (json_int_t)((clock_monotonic_ms() - reports->started_ms) / 1000)));
}

json_t *admin_reports_brief(const admin_reports *reports) {
    admin_health health = health_read(reports);
    node_summary summary = summarize(reports, health);
    json_t *brief = summary_brief(&summary, false);
    report_identity(reports, health, brief);
    return brief;
}

/* For a balancer, which is no member of the farm and so hears no broadcast. */
static void add_brief_field(admin_reports *reports, admin_request *req) {
    if (clock_monotonic_ms() >= reports->ready_brief_until_ms) {
        node_summary summary = summarize(reports, health_read(reports));
        json_t *brief = summary_brief(&summary, true);
        buffer_free(&reports->ready_brief);
        summary_brief_write(brief, &reports->ready_brief);
        json_decref(brief);
        reports->ready_brief_until_ms = clock_monotonic_ms() + READY_BRIEF_MS;
    }
    http_fields_add_named(&req->reply_fields, &req->arena, SPAN(SUMMARY_FIELD),
                          buffer_span(&reports->ready_brief));
}

void admin_serve_ready(void *context, admin_request *req) {
    add_brief_field(context, req);
    admin_health health = health_read(context);
    const char *phase = phase_names[health.phase];
    if (health.phase == ADMIN_READY)
        admin_reply_json(req, 200, json_pack("{sf}", "load", health.load));
    else
        admin_reply_json(req, 503, json_pack("{ssss}", "error", phase, "state", phase));
}

static void write_process_metrics(const admin_reports *reports, buffer *out) {
    metrics_write_family(out, "tlsfarm_build_info", METRIC_KIND_GAUGE,
                         "Always 1; the labels give the role and the version.");
    buffer_printf(out, "tlsfarm_build_info{role=\"%s\",version=\"%s\"} 1\n", reports->role.role,
                  TLSFARM_VERSION);
    metrics_write_gauge(out, "tlsfarm_start_time_seconds", "When the process started, since 1970.",
                        floor((double)reports->started_wall_ms / 1000));

    size_t resident_bytes;
    if (uv_resident_set_memory(&resident_bytes) == 0)
        metrics_write_gauge(out, "tlsfarm_resident_memory_bytes", "The process's resident memory.",
                            (double)resident_bytes);
    struct rusage usage;
    if (getrusage(RUSAGE_SELF, &usage) == 0) {
        const char *name = "tlsfarm_cpu_seconds_total";
        metrics_write_family(out, name, METRIC_KIND_COUNTER, "User and system time used.");
        metrics_write_sample(out, name, NULL, NULL,
                             (double)(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
                                 (double)(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6);
    }
}

static void write_certificate_metrics(const admin_tls *tls, buffer *out) {
    admin_tls_facts facts = admin_tls_describe(tls);
    metrics_write_gauge(out, "tlsfarm_admin_certificate_expiry_timestamp_seconds",
                        "When the admin listener's certificate expires.", (double)facts.expires_s);
    metrics_write_gauge(out, "tlsfarm_admin_certificate_start_timestamp_seconds",
                        "When the admin listener's certificate became valid.",
                        (double)facts.starts_s);
    metrics_write_gauge(out, "tlsfarm_admin_renewal_held_back",
                        "1 while the admin listener's renewed files are refused, else 0.",
                        facts.renewal_refusal != NULL);
}

void admin_serve_metrics(void *context, admin_request *req) {
    const admin_reports *reports = context;
    admin_health health = health_read(reports);
    buffer out = {0};
    write_process_metrics(reports, &out);
    metrics_write_gauge(&out, "tlsfarm_ready", "1 while /ready answers 200, else 0.",
                        health.phase == ADMIN_READY);
    metrics_write_gauge(&out, "tlsfarm_load_ratio", "The smoothed busy share of the workers.",
                        health.load);
    metrics_write_gauge(&out, "tlsfarm_last_reload_refused",
                        "1 from a reload that was refused until one succeeds, else 0.",
                        reports->reload_refused_wall_ms != 0);
    metrics_write_gauge(&out, "tlsfarm_verdict",
                        "The status page's verdict: 0 is ok, 1 degraded and 2 failing.",
                        summarize(reports, health).verdict);
    if (*reports->tls)
        write_certificate_metrics(*reports->tls, &out);
    metrics_write(&out, reports->role.metric_groups | METRICS_COMMON);
    for (size_t i = 0; i < reports->reporters.count; i++) {
        const admin_reporter *reporter = &reports->reporters.items[i];
        if (reporter->metrics)
            reporter->metrics(reporter->context, &out);
    }
    admin_reply(req, 200, "text/plain; version=0.0.4; charset=utf-8", buffer_span(&out));
    buffer_free(&out);
}

static json_t *describe_reload_refusal(const admin_reports *reports) {
    return json_pack("{sI so}", "time", (json_int_t)(reports->reload_refused_wall_ms / 1000),
                     "fault", json_from_text(reports->reload_refusal.text));
}

/* A fault may quote the config, which is not for anyone who can connect. */
static void hide_fault(json_t *holder, const char *key) {
    if (json_is_string(json_object_get(holder, key)))
        json_object_set_new(holder, key, json_string("see the log"));
}

static json_t *describe_certificate(const admin_tls *tls) {
    admin_tls_facts facts = admin_tls_describe(tls);
    return json_pack("{so sI sI}", "file", json_from_text(facts.path), "not_before",
                     (json_int_t)facts.starts_s, "not_after", (json_int_t)facts.expires_s);
}

/* A reason may name files, which are not for anyone who can connect. */
static json_t *describe_provider_part(const provider_part *part, const admin_request *req) {
    json_t *described = json_pack("{sb}", "used", part->is_used);
    if (!part->is_used && !req->is_anonymous)
        member_set_text(described, "reason", part->why_not.text);
    return described;
}

static json_t *describe_provider(const admin_request *req) {
    const provider_report *report = provider_status();
    return json_pack("{so so so}", "aes_gcm", describe_provider_part(&report->aes_gcm, req),
                     "tls12_prf", describe_provider_part(&report->key_derivation, req), "tls13_kdf",
                     describe_provider_part(&report->key_derivation, req));
}

void admin_serve_status(void *context, admin_request *req) {
    const admin_reports *reports = context;
    admin_health health = health_read(reports);
    json_t *status =
        json_pack("{so ss sI}", "name", json_from_text(reports->role.node_name), "role",
                  reports->role.role, "time", (json_int_t)(clock_wall_ms() / 1000));
    report_identity(reports, health, status);
    json_object_set_new(status, "pid", json_integer(getpid()));
    json_object_set_new(status, "openssl_provider", describe_provider(req));
    if (reports->reload_refused_wall_ms != 0)
        json_object_set_new(status, "refused_reload", describe_reload_refusal(reports));
    if (*reports->tls)
        json_object_set_new(status, "admin_certificate", describe_certificate(*reports->tls));
    for (size_t i = 0; i < reports->reporters.count; i++) {
        const admin_reporter *reporter = &reports->reporters.items[i];
        if (reporter->status)
            reporter->status(reporter->context, status);
    }
    if (req->is_anonymous) {
        hide_fault(json_object_get(status, "refused_reload"), "fault");
        hide_fault(json_object_get(status, "upgrade"), "last_failure");
    }
    node_summary summary = summarize(reports, health);
    summary_report(&summary, status);
    admin_reply_json(req, 200, status);
}

void admin_serve_drain(void *context, admin_request *req) {
    const admin_reports *reports = context;
    reports->role.drain(reports->role.context);
    admin_reply_json(req, 200, json_pack("{ss}", "state", phase_names[ADMIN_DRAINING]));
}

void admin_serve_reload(void *context, admin_request *req) {
    const admin_reports *reports = context;
    buffer refusal = {0};
    if (reports->role.reload(reports->role.context, &refusal))
        admin_reply_json(req, 200, json_pack("{sb}", "reloaded", true));
    else
        admin_reply_error(req, 400, "%.*s", SPAN_ARG(span_trim(buffer_span(&refusal))));
    buffer_free(&refusal);
}

void admin_reports_open(admin_reports *reports, const admin_role *role) {
    *reports = (admin_reports){
        .role = *role, .started_wall_ms = clock_wall_ms(), .started_ms = clock_monotonic_ms()};
    reports->role.node_name = memory_copy_text(role->node_name);
}

void admin_reports_add(admin_reports *reports, const admin_reporter *reporter) {
    ARRAY_APPEND(reports->reporters, *reporter);
}

void admin_reports_add_assessor(admin_reports *reports, admin_assessor *assess, void *context) {
    ARRAY_APPEND(reports->assessors, (assessor_row){assess, context});
}

void admin_reports_note_reload(admin_reports *reports, const char *faults) {
    reports->reload_refused_wall_ms = faults ? clock_wall_ms() : 0;
    if (faults)
        fault_set(&reports->reload_refusal, "%.*s", (int)strcspn(faults, "\n"), faults);
}

void admin_reports_close(admin_reports *reports) {
    free((char *)reports->role.node_name);
    free(reports->reporters.items);
    free(reports->assessors.items);
    buffer_free(&reports->ready_brief);
}
