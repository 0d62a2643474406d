/* Rate limits for a whole farm. Each proxy decides alone and at once, by its own table, and tells
 * the others what it has admitted. They charge that to theirs. */
#pragma once

#include "dcache/dcache.h"
#include "proxy/ratelimit/rule.h"
#include "proxy/ratelimit/table.h"

/* ---- The process's part: its main thread makes these calls ---- */

typedef struct rate_limiter rate_limiter;

rate_limiter *rate_limiter_create(dcache *farm, uint64_t memory_bytes);

/* Before the workers start, and after each reload of the farm key. A proxy whose config has no
 * limit does not listen to the others. */
void rate_limiter_configure(rate_limiter *limiter, bool has_limits);

rate_table *rate_limiter_table(const rate_limiter *limiter);

/* After its workers, and before the dcache. Accepts NULL. */
void rate_limiter_destroy(rate_limiter *limiter);

/* ---- A worker's part ---- */

typedef struct rate_worker rate_worker;

/* Destroy it before `client` is closed. */
rate_worker *rate_worker_create(rate_limiter *limiter, dcache_client *client, event_loop *loop);
void rate_worker_destroy(rate_worker *self);

/* One rule's claim on a request or handshake. */
typedef struct rate_claim {
    const rate_rule *rule;
    rate_key key;
    int64_t wait_ns; /* set by the calls below: how long until this rule would admit it */
} rate_claim;

/* Add the values that the rule counts by to the result, with the next two functions. */
rate_claim rate_claim_begin(const rate_worker *self, const rate_rule *rule);
void rate_claim_add(rate_claim *claim, span value);

/* Adds an IPv4 address, or an IPv6 address's /64. */
void rate_claim_add_client(rate_claim *claim, const address *client);

/* Returns 0 and charges every rule that admits; or else the longest wait, and charges none. A rule
 * in its dry run never refuses. */
int64_t rate_worker_admit(rate_worker *self, rate_claim *claims, size_t count);

/* The same answer, with nothing charged. */
int64_t rate_worker_ask(rate_worker *self, rate_claim *claims, size_t count);
