/* Where one wanted certificate stands, by the records that this node knows. Main thread. */
#pragma once

#include "proxy/acme/schedule.h"
#include "proxy/acme/store.h"

/* Valid until the store is next updated. Each record may be NULL. Times are as in record.h. */
typedef struct acme_standing {
    const acme_stored *certificate;
    const json_t *progress; /* NULL too if it is about an earlier certificate */
    const json_t *account, *hold;
    uint64_t progress_stamp; /* even if `progress` is NULL */
    acme_lifetime lifetime;
    uint64_t renew_at_ms; /* 0 with no certificate */
    uint64_t order_at_ms; /* the same, or later after failures */
    uint64_t ari_at_ms;   /* UINT64_MAX with no certificate */
} acme_standing;

/* The pause for a partition counts only with `lacks_proxy`. */
acme_standing acme_standing_of(const acme_store *store, const acme_plan *plan,
                               const acme_wanted *wanted, bool lacks_proxy);

/* `value` is the certificate's record. */
acme_lifetime acme_lifetime_of(const credential *certificate, const json_t *value);
