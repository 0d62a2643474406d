/* Runs the operator's program that answers dns-01, from a job's thread. */
#pragma once

#include "proxy/acme/job.h"
#include "proxy/acme/options.h"

/* `action` is "add" or "remove". At the time limit, or if the job is cancelled, the program is
 * killed with all that it started. A fault has the start of what it printed. */
MUST_USE bool dns_program_run(acme_job *job, const acme_options *options, const char *action,
                              const char *name, const char *value, fault *why);
