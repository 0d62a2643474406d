#include "admin/reports.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/version.h"
#include "base/telemetry/metrics.h"

#include <math.h>
#include <sys/resource.h>
#include <unistd.h>
#include <uv.h>

static const char *const phase_names[] = {
    [ADMIN_STARTING] = "starting", [ADMIN_READY] = "ready", [ADMIN_DRAINING] = "draining"};

static admin_health health_read(const admin_reports *reports) {
    admin_health health = reports->role.health(reports->role.context);
    health.load = round(fmin(fmax(health.load, 0), 1) * 1000) / 1000;
    return health;
}

void admin_serve_ready(void *context, admin_request *request) {
    admin_health health = health_read(context);
    const char *phase = phase_names[health.phase];
    if (health.phase == ADMIN_READY)
        admin_reply_json(request, 200, json_pack("{sf}", "load", health.load));
    else
        admin_reply_json(request, 503, json_pack("{ssss}", "error", phase, "state", phase));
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

void admin_serve_metrics(void *context, admin_request *request) {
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
    metrics_write(&out, reports->role.metric_groups | METRICS_COMMON);
    for (size_t i = 0; i < reports->reporters.count; i++) {
        const admin_reporter *reporter = &reports->reporters.items[i];
        if (reporter->metrics)
            reporter->metrics(reporter->context, &out);
    }
    admin_reply(request, 200, "text/plain; version=0.0.4; charset=utf-8", buffer_span(&out));
    buffer_free(&out);
}

void admin_serve_status(void *context, admin_request *request) {
    const admin_reports *reports = context;
    admin_health health = health_read(reports);
    json_t *status = json_pack(
        "{so ss ss ss sf sI}", "name", admin_json_text(span_of(reports->role.node_name)), "role",
        reports->role.role, "version", TLSFARM_VERSION, "state", phase_names[health.phase], "load",
        health.load, "uptime_s", (json_int_t)((clock_monotonic_ms() - reports->started_ms) / 1000));
    json_object_set_new(status, "pid", json_integer(getpid()));
    for (size_t i = 0; i < reports->reporters.count; i++) {
        const admin_reporter *reporter = &reports->reporters.items[i];
        if (reporter->status)
            reporter->status(reporter->context, status);
    }
    admin_reply_json(request, 200, status);
}

void admin_serve_drain(void *context, admin_request *request) {
    const admin_reports *reports = context;
    reports->role.drain(reports->role.context);
    admin_reply_json(request, 200, json_pack("{ss}", "state", phase_names[ADMIN_DRAINING]));
}

void admin_serve_reload(void *context, admin_request *request) {
    const admin_reports *reports = context;
    buffer refusal = {0};
    if (reports->role.reload(reports->role.context, &refusal))
        admin_reply_json(request, 200, json_pack("{sb}", "reloaded", true));
    else
        admin_reply_error(request, 400, "%.*s", SPAN_ARG(span_trim(buffer_span(&refusal))));
    buffer_free(&refusal);
}

void admin_reports_open(admin_reports *reports, const admin_role *role) {
    *reports = (admin_reports){
        .role = *role, .started_wall_ms = clock_wall_ms(), .started_ms = clock_monotonic_ms()};
    reports->role.node_name = memory_copy(role->node_name, strlen(role->node_name));
}

void admin_reports_add(admin_reports *reports, const admin_reporter *reporter) {
    reports->reporters.items =
        memory_resize(reports->reporters.items, reports->reporters.count + 1, sizeof *reporter);
    reports->reporters.items[reports->reporters.count++] = *reporter;
}

void admin_reports_note_reload(admin_reports *reports, const char *faults) {
    reports->reload_refused_wall_ms = faults ? clock_wall_ms() : 0;
    if (faults)
        fault_set(&reports->reload_refusal, "%.*s", (int)strcspn(faults, "\n"), faults);
}

void admin_reports_close(admin_reports *reports) {
    free((char *)reports->role.node_name);
    free(reports->reporters.items);
}
