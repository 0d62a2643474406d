#include "proxy/certificate_report.h"

#include "base/core/json.h"
#include "base/telemetry/metrics.h"

#include <time.h>

/* A gauge with a sample for each certificate whose object has `key`. */
typedef struct certificate_gauge {
    const char *key, *name, *help;
} certificate_gauge;

static const certificate_gauge gauges[] = {
    {"not_after", "tlsfarm_certificate_expiry_timestamp_seconds",
     "When the first certificate in each served chain expires."},
    {"not_before", "tlsfarm_certificate_start_timestamp_seconds",
     "When each served certificate became valid."},
    {"next_attempt", "tlsfarm_certificate_next_attempt_timestamp_seconds",
     "When a certificate will next be ordered, or its OCSP response fetched."},
    {"failures", "tlsfarm_certificate_failures",
     "Failed attempts in a row to order a certificate, or to fetch its OCSP response."},
};

static json_t *describe_file(const tls_certificate_facts *facts) {
    return json_pack("{s:[o], s:o, s:s, s:s, s:s, s:I, s:I}", "hosts", json_from_text(facts->host),
                     "file", json_from_text(facts->path), "source", "file", "key_type",
                     facts->key_type, "state", facts->expires_s > time(NULL) ? "valid" : "expired",
                     "not_before", (json_int_t)facts->loaded->starts_s, "not_after",
                     (json_int_t)facts->expires_s);
}

json_t *certificate_report_status(const certificate_sources *sources) {
    json_t *all = json_array();
    for (size_t i = 0; i < tls_sites_certificate_count(sources->files); i++) {
        tls_certificate_facts facts = tls_sites_certificate(sources->files, i);
        json_t *shown = describe_file(&facts);
        ocsp_stapler_report(sources->stapler, &facts, shown);
        json_array_append_new(all, shown);
    }
    acme_service_report(sources->acme, all);
    return all;
}

static void write_gauge(buffer *out, const certificate_gauge *gauge, const json_t *all) {
    metrics_write_family(out, gauge->name, METRIC_KIND_GAUGE, gauge->help);
    for (size_t i = 0; i < json_array_size(all); i++) {
        const json_t *shown = json_array_get(all, i), *value = json_object_get(shown, gauge->key);
        if (value)
            metrics_write_sample(out, gauge->name, "file", member_text(shown, "file"),
                                 json_number_value(value));
    }
}

static void write_states(buffer *out, const json_t *all) {
    static const char name[] = "tlsfarm_certificates";
    static const char *const states[] = {"valid",   "waiting", "ordering", "renewing",
                                         "failing", "expired", "revoked"};
    metrics_write_family(out, name, METRIC_KIND_GAUGE, "Certificates in each state.");
    for (size_t k = 0; k < COUNT_OF(states); k++) {
        size_t count = 0;
        for (size_t i = 0; i < json_array_size(all); i++)
            count += member_is(json_array_get(all, i), "state", states[k]);
        metrics_write_sample(out, name, "state", states[k], (double)count);
    }
}

void certificate_report_metrics(const certificate_sources *sources, buffer *out) {
    json_t *all = certificate_report_status(sources);
    for (size_t i = 0; i < COUNT_OF(gauges); i++)
        write_gauge(out, &gauges[i], all);
    write_states(out, all);
    json_decref(all);
    metrics_write_gauge(out, "tlsfarm_acme_path_failing",
                        "1 while accounts and certificates cannot be saved in acme.path.",
                        acme_service_cannot_save(sources->acme));
}

/* NULL if all is well. */
static const char *find_trouble(const json_t *shown, bool *is_unusable) {
    const json_t *not_after = json_object_get(shown, "not_after");
    int64_t starts_s = json_integer_value(json_object_get(shown, "not_before"));
    *is_unusable = true;
    if (!not_after)
        return "has not been obtained yet";
    if (member_is(shown, "state", "revoked"))
        return "is revoked";
    if (json_integer_value(not_after) <= time(NULL))
        return "has expired";
    *is_unusable = false;
    if (summary_certificate_ends_soon(starts_s, json_integer_value(not_after), time(NULL)))
        return "expires soon";
    return member_is(shown, "state", "failing") ? "cannot be renewed" : NULL;
}

void certificate_report_assess(const certificate_sources *sources, const json_t *all,
                               node_summary *summary) {
    const json_t *worst = NULL;
    const char *worst_trouble = NULL;
    size_t troubled = 0, unusable = 0;
    for (size_t i = 0; i < json_array_size(all); i++) {
        bool is_unusable;
        const char *trouble = find_trouble(json_array_get(all, i), &is_unusable);
        if (trouble && (!worst || (is_unusable && unusable == 0))) {
            worst = json_array_get(all, i);
            worst_trouble = trouble;
        }
        troubled += trouble != NULL;
        unusable += is_unusable;
    }
    if (worst) {
        const char *host = json_string_value(json_array_get(json_object_get(worst, "hosts"), 0));
        const char *error = json_string_value(json_object_get(worst, "error"));
        buffer others = {0};
        if (troubled > 1)
            buffer_printf(&others, " (%zu more need attention)", troubled - 1);
        summary_add_problem(
            summary, unusable * 2 > json_array_size(all) ? VERDICT_FAILING : VERDICT_DEGRADED, 0,
            "the certificate of %s %s%s%s%s", host && *host ? host : "*", worst_trouble,
            buffer_text(&others), error ? ": " : "", error ? error : "");
        buffer_free(&others);
    }
    if (acme_service_cannot_save(sources->acme))
        summary_add_problem(summary, VERDICT_DEGRADED, 0,
                            "certificates cannot be saved in acme.path; the log has the cause");
}
