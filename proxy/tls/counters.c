#include "proxy/tls/counters.h"

#include "base/telemetry/metrics.h"
#include "proxy/tls/service.h"

static const char *const kinds[] = {"full", "resumed"};
METRIC_COUNTER_BY(handshakes, METRICS_PROXY, "tlsfarm_tls_handshakes_total",
                  "Handshakes that clients completed.", "kind", kinds);

static const char *const versions[] = {"1.2", "1.3"};
METRIC_COUNTER_BY(by_version, METRICS_PROXY, "tlsfarm_tls_versions_total",
                  "Completed handshakes, by TLS version.", "version", versions);

static const char *const refusals[RESUMPTION_COUNT] = {
    [RESUMPTION_FOREIGN] = "foreign",
    [RESUMPTION_NOT_FOUND] = "not_found",
    [RESUMPTION_LOOKUP_UNANSWERED] = "lookup_unanswered",
    [RESUMPTION_UNKNOWN_TICKET_KEY] = "unknown_ticket_key",
    [RESUMPTION_DAMAGED] = "damaged",
    [RESUMPTION_EXPIRED] = "expired",
    [RESUMPTION_REVOKED] = "revoked",
    [RESUMPTION_NOT_READY] = "not_ready",
    [RESUMPTION_OTHER_SITE] = "other_site",
    [RESUMPTION_CLIENT_CERTIFICATE] = "client_certificate",
    [RESUMPTION_PARAMETERS] = "parameters",
};
METRIC_COUNTER_BY(not_resumed, METRICS_PROXY, "tlsfarm_tls_resumption_failures_total",
                  "Sessions that were offered but not resumed.", "reason", refusals);

typedef enum failure {
    FAILURE_ABANDONED,
    FAILURE_NOT_TLS,
    FAILURE_VERSION,
    FAILURE_NOTHING_SHARED,
    FAILURE_CLIENT_CERTIFICATE,
    FAILURE_CLIENT_ALERT,
    FAILURE_RATE_LIMITED,
    FAILURE_OTHER,
} failure;

static const char *const failure_names[] = {
    "abandoned",          "not_tls",      "version",      "nothing_shared",
    "client_certificate", "client_alert", "rate_limited", "other"};
METRIC_COUNTER_BY(failures, METRICS_PROXY, "tlsfarm_tls_handshake_failures_total",
                  "Handshakes that began and did not complete.", "reason", failure_names);

enum { STORED_CONFIRMED, STORED_UNCONFIRMED, STORED_REFUSED };
static const char *const store_results[] = {"confirmed", "unconfirmed", "refused"};
METRIC_COUNTER_BY(stored, METRICS_PROXY, "tlsfarm_tls_sessions_stored_total",
                  "New sessions, by whether the farm had them before the client did.", "result",
                  store_results);

METRIC_HISTOGRAM(ack_waits, METRICS_PROXY, "tlsfarm_tls_ack_wait_seconds",
                 "How long output was held for the farm to acknowledge a new session.");
METRIC_HISTOGRAM(lookups, METRICS_PROXY, "tlsfarm_tls_lookup_wait_seconds",
                 "How long handshakes paused while the farm was asked for a session.");

void counters_note_handshake(int protocol_version, bool is_resumed, resumption outcome) {
    metric_add_at(&handshakes, is_resumed, 1);
    metric_add_at(&by_version, protocol_version == TLS1_3_VERSION, 1);
    if (!is_resumed && outcome != RESUMPTION_NOT_OFFERED)
        metric_add_at(&not_resumed,
                      outcome == RESUMPTION_ACCEPTED ? RESUMPTION_PARAMETERS : outcome, 1);
}

static failure classify(int openssl_reason) {
    switch (openssl_reason) {
    case 0:
        return FAILURE_ABANDONED;
    case COUNTERS_RATE_LIMITED:
        return FAILURE_RATE_LIMITED;
    case SSL_R_HTTP_REQUEST:
    case SSL_R_HTTPS_PROXY_REQUEST:
    case SSL_R_WRONG_VERSION_NUMBER:
    case SSL_R_UNKNOWN_PROTOCOL:
        return FAILURE_NOT_TLS;
    case SSL_R_UNSUPPORTED_PROTOCOL:
    case SSL_R_VERSION_TOO_LOW:
    case SSL_R_INAPPROPRIATE_FALLBACK:
        return FAILURE_VERSION;
    case SSL_R_NO_SHARED_CIPHER:
    case SSL_R_NO_SHARED_GROUPS:
    case SSL_R_NO_SUITABLE_KEY_SHARE:
    case SSL_R_NO_SHARED_SIGNATURE_ALGORITHMS:
    case SSL_R_NO_SUITABLE_SIGNATURE_ALGORITHM:
    case SSL_R_NO_APPLICATION_PROTOCOL:
        return FAILURE_NOTHING_SHARED;
    case SSL_R_PEER_DID_NOT_RETURN_A_CERTIFICATE:
    case SSL_R_CERTIFICATE_VERIFY_FAILED:
        return FAILURE_CLIENT_CERTIFICATE;
    default:
        return openssl_reason >= SSL_AD_REASON_OFFSET && openssl_reason < SSL_AD_REASON_OFFSET + 256
                   ? FAILURE_CLIENT_ALERT
                   : FAILURE_OTHER;
    }
}

void counters_note_failure(int openssl_reason) {
    metric_add_at(&failures, classify(openssl_reason), 1);
}

void counters_note_stored(dcache_result result) {
    size_t label = result == DCACHE_DONE          ? STORED_CONFIRMED
                   : result == DCACHE_UNCONFIRMED ? STORED_UNCONFIRMED
                                                  : STORED_REFUSED;
    metric_add_at(&stored, label, 1);
}

void counters_note_ack_wait(uint64_t waited_us) {
    metric_observe_us(&ack_waits, waited_us);
}

void counters_note_lookup(uint64_t waited_us) {
    metric_observe_us(&lookups, waited_us);
}

static uint64_t total_of(const metric *counted) {
    uint64_t total = 0;
    for (size_t i = 0; i < counted->label_count; i++)
        total += metric_total(counted, i);
    return total;
}

tls_totals tls_totals_read(void) {
    return (tls_totals){.full = metric_total(&handshakes, false),
                        .resumed = metric_total(&handshakes, true),
                        .not_resumed = total_of(&not_resumed),
                        .failed = total_of(&failures),
                        .limited = metric_total(&failures, FAILURE_RATE_LIMITED),
                        .rejected = metric_total(&failures, FAILURE_CLIENT_ALERT)};
}
