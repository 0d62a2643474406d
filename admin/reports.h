/* The routes that every role has, apart from the status page. Private to admin/. */
#pragma once

#include "admin/request.h"
#include "admin/role.h"
#include "admin/tls.h"

typedef struct assessor_row {
    admin_assessor *assess;
    void *context;
} assessor_row;

typedef struct admin_reports {
    admin_role role;
    ARRAY_OF(admin_reporter) reporters;
    ARRAY_OF(assessor_row) assessors;
    admin_tls *const *tls; /* the endpoint's, which is NULL for plain HTTP */
    buffer ready_brief;    /* kept for a moment, since anyone may ask /ready at any rate */
    uint64_t ready_brief_until_ms;
    uint64_t started_wall_ms, started_ms;
    uint64_t reload_refused_wall_ms; /* 0 unless the last reload was refused */
    fault reload_refusal;            /* the first of its faults */
} admin_reports;

void admin_reports_open(admin_reports *reports, const admin_role *role);
void admin_reports_add(admin_reports *reports, const admin_reporter *reporter);
void admin_reports_add_assessor(admin_reports *reports, admin_assessor *assess, void *context);
MUST_USE json_t *admin_reports_brief(const admin_reports *reports);

/* `faults` has one a line, or is NULL for a reload that succeeded. */
void admin_reports_note_reload(admin_reports *reports, const char *faults);
void admin_reports_close(admin_reports *reports);

/* Each is an admin_handler whose context is the admin_reports. */
void admin_serve_ready(void *context, admin_request *req);
void admin_serve_metrics(void *context, admin_request *req);
void admin_serve_status(void *context, admin_request *req);
void admin_serve_drain(void *context, admin_request *req);
void admin_serve_reload(void *context, admin_request *req);
