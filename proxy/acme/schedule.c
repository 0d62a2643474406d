#include "proxy/acme/schedule.h"

#include "base/core/rendezvous.h"
#include "base/http/http_date.h"

#include <time.h>

#define MINUTE_MS ((uint64_t)60 * 1000)
#define HOUR_MS (60 * MINUTE_MS)
#define DAY_MS (24 * HOUR_MS)

#define LONGEST_OUTAGE_PAUSE_MS (10 * MINUTE_MS)
#define LONGEST_REFUSAL_PAUSE_MS HOUR_MS
#define LONGEST_RETRY_AFTER_MS (7 * DAY_MS)
#define USUAL_ARI_PAUSE_MS (6 * HOUR_MS)

/* One part in `parts` of the lifetime; no limit if there is no certificate. */
static uint64_t share_of(const acme_lifetime *lifetime, uint64_t parts) {
    return lifetime->ends_ms > lifetime->starts_ms
               ? (lifetime->ends_ms - lifetime->starts_ms) / parts
               : UINT64_MAX;
}

static uint64_t grown(uint64_t first_ms, uint64_t factor, uint64_t count, uint64_t most_ms) {
    uint64_t pause_ms = first_ms;
    for (; count > 1 && pause_ms < most_ms; count--)
        pause_ms *= factor;
    return MIN(pause_ms, most_ms);
}

uint64_t acme_renewal_time(const acme_lifetime *lifetime, uint64_t suggested_ms,
                           uint64_t retry_ms) {
    if (lifetime->ends_ms <= lifetime->starts_ms)
        return 0;
    uint64_t latest_ms = lifetime->ends_ms - share_of(lifetime, 20);
    uint64_t due_ms = suggested_ms > 0 ? suggested_ms : lifetime->ends_ms - share_of(lifetime, 3);
    if (lifetime->early_renewals > 0)
        due_ms = MAX(due_ms,
                     lifetime->obtained_ms + grown(retry_ms, 4, lifetime->early_renewals, DAY_MS));
    return MIN(due_ms, latest_ms);
}

bool acme_renewal_is_early(const acme_lifetime *lifetime, uint64_t now_ms) {
    return lifetime->ends_ms > 0 &&
           now_ms < lifetime->obtained_ms + MIN(share_of(lifetime, 10), 2 * DAY_MS);
}

uint64_t acme_backoff_ms(const acme_setback *setback, const acme_lifetime *lifetime,
                         uint64_t retry_ms, uint64_t random) {
    /* A short-lived certificate must get several tries before it ends. */
    uint64_t most_ms = MIN(setback->is_outage ? LONGEST_OUTAGE_PAUSE_MS : LONGEST_REFUSAL_PAUSE_MS,
                           share_of(lifetime, 20));
    uint64_t pause_ms = grown(retry_ms, setback->is_outage ? 2 : 4, setback->failures, most_ms);
    return MAX(pause_ms + random % (pause_ms / 4 + 1), setback->retry_after_ms);
}

/* A site with no certificate is down meanwhile, so it waits less. */
uint64_t acme_partition_pause_ms(const acme_lifetime *lifetime) {
    return lifetime->ends_ms > 0 ? MIN(LONGEST_REFUSAL_PAUSE_MS, share_of(lifetime, 20))
                                 : LONGEST_OUTAGE_PAUSE_MS;
}

/* RFC 9773 §4.3.3: only after an outage is it asked again sooner than usual. */
uint64_t acme_ari_pause_ms(const acme_setback *last, const acme_lifetime *lifetime,
                           uint64_t retry_ms) {
    uint64_t pause_ms = MIN(USUAL_ARI_PAUSE_MS, share_of(lifetime, 4));
    if (last->retry_after_ms > 0)
        pause_ms = MIN(last->retry_after_ms, DAY_MS);
    else if (last->is_outage && last->failures > 0)
        pause_ms = grown(retry_ms, 4, last->failures, pause_ms);
    return MAX(pause_ms, retry_ms);
}

uint64_t acme_parse_retry_after(span value, uint64_t now_ms) {
    uint64_t seconds;
    int64_t date_s, now_s = (int64_t)(now_ms / 1000);
    if (!span_to_u64(value, &seconds))
        seconds = http_date_parse(value, now_s, &date_s) && date_s > now_s
                      ? (uint64_t)(date_s - now_s)
                      : 0;
    return MIN(seconds, LONGEST_RETRY_AFTER_MS / 1000) * 1000;
}

bool acme_parse_time(const char *text, uint64_t *time_ms) {
    struct tm parts = {0}, zone = {0};
    const char *rest = strptime(text, "%Y-%m-%dT%H:%M:%S", &parts);
    if (rest && *rest == '.')
        rest += 1 + strspn(rest + 1, "0123456789");
    rest = rest ? strptime(rest, "%z", &zone) : NULL;
    if (!rest || *rest != '\0')
        return false;
    int64_t seconds = timegm(&parts) - zone.tm_gmtoff;
    *time_ms = seconds > 0 ? (uint64_t)seconds * 1000 : 0;
    return true;
}

size_t acme_rank(span work, uint64_t round, uint64_t own, const uint64_t *members, size_t count) {
    rendezvous_key key = rendezvous_key_of(work);
    uint64_t own_score = rendezvous_score(key, round, own);
    size_t rank = 0;
    for (size_t i = 0; i < count; i++)
        rank += rendezvous_score(key, round, members[i]) > own_score;
    return rank;
}
