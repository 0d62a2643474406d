/* The job that does what one certificate needs now: an order, or a look at its renewal information.
 * Its outcome, good or bad, goes into the farm's records. */
#pragma once

#include "proxy/acme/standing.h"

typedef struct acme_attempt {
    acme_job job;
    dcache *farm;
    const acme_plan *plan;
    const acme_wanted *wanted;
    bool orders;

    /* The job's own copies. */
    json_t *account, *progress, *hold;
    credential current;
    acme_lifetime lifetime;
} acme_attempt;

/* Set `farm`, `plan`, `wanted` and `orders` first; they must outlive the job. Main thread. Fails as
 * job_start does, and may then be called again. */
MUST_USE bool acme_attempt_start(acme_attempt *attempt, const acme_standing *standing,
                                 loop_task *ended);

/* Waits for the job, if there is one, and frees what it had. */
void acme_attempt_join(acme_attempt *attempt);
