/* What a role and its modules give the admin endpoint: their health, their reports, and the
 * functions that drain and reload. */
#pragma once

#include "admin/summary.h"

#include <jansson.h>

typedef enum admin_phase { ADMIN_STARTING, ADMIN_READY, ADMIN_DRAINING } admin_phase;

typedef struct admin_health {
    admin_phase phase;
    double load; /* the smoothed busy share of the workers, 0 to 1 */
} admin_health;

typedef struct admin_role {
    const char *role;       /* a constant: "proxy" */
    const char *node_name;  /* copied */
    unsigned metric_groups; /* metric_group values, or-ed; METRICS_COMMON is implied */

    struct service *service; /* for upgrades; NULL serves none */

    admin_health (*health)(void *context);

    /* Neither may close the endpoint from inside the call. `drain` may be called again while a
     * drain runs. A refused `reload` appends its reasons, one a line; a role whose reload finishes
     * later adds its own /v1/reload route instead. */
    void (*drain)(void *context);
    bool (*reload)(void *context, buffer *refusal);
    void *context;
} admin_role;

/* A module's part of what the endpoint reports. Either function may be NULL. */
typedef struct admin_reporter {
    void (*status)(void *context, json_t *status); /* adds keys to the object of /v1/status */
    void (*metrics)(void *context, buffer *out);   /* appends with the metrics_write_* functions */
    void *context;
} admin_reporter;

/* Adds a module's problems, and perhaps figures, to the node's summary. It runs every second or so,
 * and must be quick. */
typedef void admin_assessor(void *context, node_summary *summary);
