/* The certificates' part of /v1/status and /metrics, whether they come from files or by ACME. */
#pragma once

#include "admin/summary.h"
#include "proxy/acme/service.h"
#include "proxy/acme/stapler.h"

typedef struct certificate_sources {
    const tls_sites *files;
    const ocsp_stapler *stapler;
    const acme_service *acme;
} certificate_sources;

json_t *certificate_report_status(const certificate_sources *sources);
void certificate_report_metrics(const certificate_sources *sources, buffer *out);

/* Adds the problems of `all`, which certificate_report_status gave. */
void certificate_report_assess(const certificate_sources *sources, const json_t *all,
                               node_summary *summary);
