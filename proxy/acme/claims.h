/* Which proxy is working on which names. A claim is a short-lived record that its holder renews,
 * so it lapses if the holder dies or freezes. Claims only save waste: two holders do no harm. Main
 * thread. */
#pragma once

#include "dcache/dcache.h"
#include "proxy/acme/plan.h"

enum { CLAIM_LIFETIME_MS = 10000, CLAIM_RENEWAL_MS = 2000 };

typedef struct acme_claim {
    acme_id names_id;
    uint64_t holder;   /* a member's id */
    uint64_t since_ms; /* since 1970, by the holder's clock */
} acme_claim;

/* The farm at one moment. */
typedef struct acme_claims {
    uint64_t own_id;
    ARRAY_OF(uint64_t) proxies; /* that are alive */
    ARRAY_OF(acme_claim) held;  /* but not by the dead */
    bool lacks_proxy;           /* see acme_lacks_proxy */
    memory_arena arena;
} acme_claims;

/* Whether some proxy is silent without having said farewell. It may be on the other side of a
 * partition, where the authority can reach it but our challenges' answers cannot. Any thread. */
bool acme_lacks_proxy(const dcache_report *report);

void acme_claims_read(acme_claims *claims, dcache *farm);
void acme_claims_free(acme_claims *claims);

/* NULL if nobody holds these names. */
const acme_claim *acme_claims_find(const acme_claims *claims, const acme_id *names_id);

/* How many other claims are older. */
size_t acme_claims_before(const acme_claims *claims, const acme_claim *claim);

/* With a `wait`, asks every member to confirm it. */
dcache_result acme_claim_write(dcache_client *client, const acme_claim *claim, dcache_wait *wait);
void acme_claim_release(dcache_client *client, const acme_claim *claim);
