#include "proxy/acme/standing.h"

#include "base/tls/library.h"

static const json_t *value_of(const acme_stored *stored) {
    return stored ? stored->value : NULL;
}

acme_lifetime acme_lifetime_of(const credential *certificate, const json_t *value) {
    return (acme_lifetime){
        .starts_ms = (uint64_t)MAX(certificate->starts_s, 0) * 1000,
        .ends_ms = (uint64_t)MAX(certificate->expires_s, 0) * 1000,
        .obtained_ms = member_number(value, "stamp"),
        .early_renewals = member_number(value, "early_renewals"),
    };
}

acme_standing acme_standing_of(const acme_store *store, const acme_plan *plan,
                               const acme_wanted *wanted, bool lacks_proxy) {
    const json_t *progress = value_of(acme_store_find(store, ACME_PROGRESS, &wanted->id));
    acme_standing now = {
        .certificate = acme_store_find(store, ACME_CERTIFICATE, &wanted->id),
        .account = value_of(acme_store_find(store, ACME_ACCOUNT, &plan->account_id)),
        .hold = value_of(acme_store_find(store, ACME_HOLD, &plan->hold_id)),
        .progress_stamp = member_number(progress, "stamp"),
    };
    if (now.certificate)
        now.lifetime = acme_lifetime_of(&now.certificate->certificate, now.certificate->value);
    if (member_number(progress, "certificate") == now.lifetime.obtained_ms)
        now.progress = progress;

    uint64_t held_until_ms = member_number(now.hold, "retry_at");
    now.renew_at_ms = acme_renewal_time(&now.lifetime, member_number(now.progress, "renew_at"),
                                        plan->options.retry_ms);
    now.order_at_ms =
        MAX(now.renew_at_ms, MAX(member_number(now.progress, "retry_at"), held_until_ms));
    if (lacks_proxy)
        now.order_at_ms = MAX(now.order_at_ms, member_number(now.progress, "partition_retry_at"));
    now.ari_at_ms =
        now.certificate ? MAX(member_number(now.progress, "ari_at"), held_until_ms) : UINT64_MAX;
    return now;
}
