/* When to renew, when to try again, and whose turn it is. No I/O and no clock. Times are
 * milliseconds since 1970. */
#pragma once

#include "base/core/span.h"

/* All zero is no certificate. */
typedef struct acme_lifetime {
    uint64_t starts_ms, ends_ms;
    uint64_t obtained_ms;
    uint64_t early_renewals; /* how many certificates in a row before it were replaced when new */
} acme_lifetime;

/* At `suggested_ms` if ARI gave that, else at two thirds of the lifetime; 0 with no certificate. An
 * authority that wants every new certificate replaced at once is obeyed ever more slowly. */
uint64_t acme_renewal_time(const acme_lifetime *lifetime, uint64_t suggested_ms, uint64_t retry_ms);

/* Whether a certificate replaced now counts among its successor's `early_renewals`. */
bool acme_renewal_is_early(const acme_lifetime *lifetime, uint64_t now_ms);

typedef struct acme_setback {
    uint64_t failures; /* in a row, from 1 */
    bool is_outage;    /* as opposed to a refusal, which authorities count against us */
    uint64_t retry_after_ms;
} acme_setback;

/* The pause before the next attempt. `random` spreads it over a quarter more. */
uint64_t acme_backoff_ms(const acme_setback *setback, const acme_lifetime *lifetime,
                         uint64_t retry_ms, uint64_t random);

/* The pause after a challenge that a partition may have spoilt, unless the partition ends first. */
uint64_t acme_partition_pause_ms(const acme_lifetime *lifetime);

/* The pause before ARI is asked again. `last->failures` is 0 if it has just answered. */
uint64_t acme_ari_pause_ms(const acme_setback *last, const acme_lifetime *lifetime,
                           uint64_t retry_ms);

/* A Retry-After field as a pause; 0 if it is absent, malformed or past. */
uint64_t acme_parse_retry_after(span value, uint64_t now_ms);

/* RFC 3339. Fractions of a second are dropped. */
MUST_USE bool acme_parse_time(const char *text, uint64_t *time_ms);

/* How many of `members` come before `own` for this work, by rendezvous hashing. Each `round` gives
 * another order, so that a proxy which cannot do the work does not keep it. */
size_t acme_rank(span work, uint64_t round, uint64_t own, const uint64_t *members, size_t count);
