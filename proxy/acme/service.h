/* Keeps the sites with `acme: true` supplied with certificates; docs/internals/acme.md says how. It
 * outlives reloads, and does nothing until a config has such a site. Main thread. */
#pragma once

#include "dcache/dcache.h"
#include "proxy/acme/plan.h"
#include "proxy/tls/managed.h"

#include <jansson.h>

typedef struct acme_service acme_service;

/* `farm` and `served` must outlive it. `is_alone` says that the node has no farm key. */
acme_service *acme_service_create(event_loop *loop, dcache *farm, bool is_alone,
                                  tls_managed *served);

/* Accepts NULL. */
void acme_service_free(acme_service *service);

/* Before a reload: fails if the plan brings a new `acme.path` that cannot be used. Trouble with the
 * folder in use must not stop a reload. */
MUST_USE bool acme_service_check_path(const acme_service *service, const acme_plan *plan,
                                      fault *why);

/* At the start, after privileges are dropped, and for all new settings, after dcache_reload. Fails
 * if `acme.path` cannot be used; the plan is in force all the same. */
MUST_USE bool acme_service_configure(acme_service *service, acme_plan *plan, fault *why);

/* Serves whatever the farm has brought, without waiting for the service's own turn. */
void acme_service_catch_up(acme_service *service);

/* Begins no more orders. */
void acme_service_drain(acme_service *service);

/* Appends an object for each wanted certificate, as /v1/status shows them. */
void acme_service_report(const acme_service *service, json_t *certificates);

/* Whether `acme.path` lacks records because it cannot be written. */
bool acme_service_cannot_save(const acme_service *service);
