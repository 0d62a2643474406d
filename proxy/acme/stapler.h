/* Keeps fresh OCSP responses stapled to the certificates of sites with `ocsp_fetch`. Each proxy
 * fetches for itself. It outlives reloads. Main thread. */
#pragma once

#include "base/event/loop.h"
#include "proxy/tls/managed.h"
#include "proxy/tls/sites.h"

#include <jansson.h>

typedef struct ocsp_stapler ocsp_stapler;

ocsp_stapler *ocsp_stapler_create(event_loop *loop, tls_managed *served);

/* Accepts NULL. */
void ocsp_stapler_free(ocsp_stapler *stapler);

/* For all new settings. Keeps no pointer into `sites`. */
void ocsp_stapler_configure(ocsp_stapler *stapler, const tls_sites *sites);

/* Adds `ocsp`, `next_attempt` and `error` to a certificate's object in /v1/status, if responses
 * are fetched for it. */
void ocsp_stapler_report(const ocsp_stapler *stapler, const tls_certificate_facts *facts,
                         json_t *shown);
