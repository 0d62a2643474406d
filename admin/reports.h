/* The routes that every role has, apart from the status page. Private to admin/. */
#pragma once

#include "admin/request.h"
#include "admin/role.h"

typedef struct admin_reports {
    admin_role role;
    ARRAY_OF(admin_reporter) reporters;
    uint64_t started_wall_ms, started_ms;
} admin_reports;

void admin_reports_open(admin_reports *reports, const admin_role *role);
void admin_reports_add(admin_reports *reports, const admin_reporter *reporter);
void admin_reports_close(admin_reports *reports);

/* Each is an admin_handler whose context is the admin_reports. */
void admin_serve_ready(void *context, admin_request *request);
void admin_serve_metrics(void *context, admin_request *request);
void admin_serve_status(void *context, admin_request *request);
void admin_serve_drain(void *context, admin_request *request);
void admin_serve_reload(void *context, admin_request *request);
