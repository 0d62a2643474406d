/* Asks a certificate's OCSP responder about it (RFC 6960), from a job's thread. */
#pragma once

#include "proxy/acme/job.h"
#include "proxy/tls/staple.h"

typedef struct ocsp_answer {
    staple response; /* the caller frees it */
    int64_t produced_s;
    bool is_revoked;
} ocsp_answer;

/* Succeeds only with a current answer about this certificate, which its issuer vouches for. */
MUST_USE bool ocsp_fetch(acme_job *job, const credential *subject, ocsp_answer *answer, fault *why);
