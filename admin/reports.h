/* The routes that every role has, apart from the status page. Private to admin/. */
#pragma once

#include "admin/admin.h"

typedef struct admin_reports {
    admin_role role;
    ARRAY_OF(admin_reporter) reporters;
    uint64_t started_wall_ms, started_ms;
} admin_reports;

/* Adds the routes to `server`, which `reports` must last as long as. */
void admin_reports_open(admin_reports *reports, admin *server, const admin_role *role);
void admin_reports_add(admin_reports *reports, const admin_reporter *reporter);
void admin_reports_close(admin_reports *reports);
