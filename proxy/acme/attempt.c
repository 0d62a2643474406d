#include "proxy/acme/attempt.h"

#include "base/core/clock.h"
#include "base/core/json.h"
#include "base/core/random.h"
#include "base/core/units.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "proxy/acme/account.h"
#include "proxy/acme/claims.h"
#include "proxy/acme/order.h"
#include "proxy/acme/x509.h"

/* How long a record outlives its certificate, or its last change. */
#define KEEP_MS (30 * RECORD_DAY_MS)

enum { ATTEMPT_ISSUED, ATTEMPT_FAILED };
static const char *const result_names[] = {"issued", "failed"};
METRIC_COUNTER_BY(attempts, METRICS_PROXY, "tlsfarm_acme_attempts_total",
                  "This proxy's attempts to obtain a certificate.", "result", result_names);

static void save(authority *ca, acme_record_kind kind, const acme_id *id, json_t *value) {
    if (!authority_publish(ca, kind, id, value))
        log_limited(LOG_ERROR, "acme: %s", ca->failure.why.text);
}

static void keep_progress(acme_attempt *self) {
    member_set_number(self->progress, "certificate", self->lifetime.obtained_ms);
    member_set_number(self->progress, "until",
                      MAX(clock_wall_ms(), self->lifetime.ends_ms) + KEEP_MS);
}

/* ---- Renewal information (RFC 9773) ---- */

/* The time is drawn once for each window, or the farm would drift towards the window's start. */
static bool take_window(acme_attempt *self, const json_t *information) {
    const json_t *window = json_object_get(information, "suggestedWindow");
    uint64_t start_ms, end_ms;
    if (!acme_parse_time(member_text(window, "start"), &start_ms) ||
        !acme_parse_time(member_text(window, "end"), &end_ms) || end_ms <= start_ms)
        return false;
    uint64_t chosen_ms = member_number(self->progress, "renew_at");
    if (chosen_ms > start_ms && chosen_ms <= end_ms)
        return true;
    member_set_number(self->progress, "renew_at",
                      start_ms + 1 + random_secure_u64() % (end_ms - start_ms));
    const char *explanation = member_text(information, "explanationURL");
    if (*explanation)
        log_info("%s: the authority explains its renewal window at %s", self->wanted->label,
                 explanation);
    return true;
}

/* Whatever fails here, the time of renewal stays as it was. */
static void check_renewal_information(acme_attempt *self, authority *ca) {
    const char *base = member_text(ca->directory, "renewalInfo");
    span id = acme_certificate_ari_id(&ca->arena, self->current.leaf);
    authority_reply reply = {0};
    bool is_answered = ca->directory, is_valid = true;
    if (*base && id.size > 0) {
        const char *slash = span_ends_with(span_of(base), SPAN("/")) ? "" : "/";
        const char *url = arena_printf(&ca->arena, "%s%s%s", base, slash, id.data).data;
        is_answered = authority_get(ca, url, &reply);
        is_valid = is_answered && take_window(self, reply.document);
    }
    acme_setback setback = {
        .failures = is_answered && is_valid ? 0 : member_number(self->progress, "ari_failures") + 1,
        .is_outage = !is_answered && ca->failure.kind == ACME_OUTAGE,
        .retry_after_ms = is_answered ? reply.retry_after_ms : ca->failure.retry_after_ms};
    uint64_t pause_ms = acme_ari_pause_ms(&setback, &self->lifetime, self->plan->options.retry_ms);
    member_set_number(self->progress, "ari_failures", setback.failures);
    member_set_number(self->progress, "ari_at", clock_wall_ms() + pause_ms);
    if (!self->job.is_cancelled)
        save(ca, ACME_PROGRESS, &self->wanted->id, self->progress);
}

/* ---- Orders ---- */

/* `tally` is the certificate's progress, or the authority's hold. */
static void note_failure(acme_attempt *self, authority *ca, json_t *tally) {
    if (self->job.is_cancelled)
        return;
    const acme_failure *failure = &ca->failure;
    acme_setback setback = {member_number(tally, "failures") + 1, failure->kind == ACME_OUTAGE,
                            failure->retry_after_ms};
    uint64_t pause_ms = acme_backoff_ms(&setback, &self->lifetime, self->plan->options.retry_ms,
                                        random_secure_u64());
    member_set_number(tally, "failures", setback.failures);
    member_set_number(tally, "retry_at", clock_wall_ms() + pause_ms);
    member_set_text(tally, "error", failure->why.text);
    metric_add_at(&attempts, ATTEMPT_FAILED, 1);
    uint64_t partition_ms = member_number(tally, "partition_retry_at"), now_ms = clock_wall_ms();
    pause_ms = MAX(now_ms + pause_ms, partition_ms) - now_ms;
    log_warning("%s: %s; next attempt in %s", self->wanted->label, failure->why.text,
                units_format_duration((pause_ms + 999) / 1000 * 1000).text);
    if (tally == self->hold) {
        member_set_number(tally, "until", clock_wall_ms() + KEEP_MS);
        save(ca, ACME_HOLD, &self->plan->hold_id, tally);
    } else {
        save(ca, ACME_PROGRESS, &self->wanted->id, tally);
    }
}

static void end_hold(acme_attempt *self, authority *ca) {
    if (member_number(self->hold, "failures") == 0)
        return;
    json_object_del(self->hold, "failures");
    json_object_del(self->hold, "retry_at");
    json_object_del(self->hold, "error");
    save(ca, ACME_HOLD, &self->plan->hold_id, self->hold);
}

/* The place in `acme.challenges` of the type that last worked, or whose turn it is. */
static size_t first_challenge(const acme_attempt *self) {
    const acme_options *options = &self->plan->options;
    for (size_t i = 0; i < options->challenges.count; i++)
        if (member_is(self->progress, "challenge",
                      acme_challenge_names[options->challenges.items[i]]))
            return i;
    return 0;
}

static bool complete_with_account(acme_attempt *self, authority *ca, acme_order *order) {
    return order_complete(ca, order) ||
           (strcmp(ca->failure.problem, "accountDoesNotExist") == 0 &&
            account_register_again(ca, self->account) && order_complete(ca, order));
}

/* An order that was taken up may have failed with the proxy that left it. */
static bool may_be_due_to_partition(const acme_attempt *self, authority *ca,
                                    const acme_order *order) {
    if (!order->is_placed || order->failed == ACME_DNS_01 ||
        strcmp(ca->failure.problem, "connection") == 0)
        return false;
    dcache_report report = dcache_report_make(self->farm, &ca->arena);
    return acme_lacks_proxy(&report);
}

static void pause_for_partition(acme_attempt *self, authority *ca) {
    member_set_number(self->progress, "partition_retry_at",
                      clock_wall_ms() + acme_partition_pause_ms(&self->lifetime));
    fault_prefix(&ca->failure.why,
                 "waiting for a missing proxy, which the authority may have reached");
}

/* The first attempt tries each type of challenge. Later ones try one each, in turn, since
 * authorities limit failed validations. */
static bool try_challenges(acme_attempt *self, authority *ca, acme_order *order) {
    const acme_options *options = &self->plan->options;
    size_t count = options->challenges.count, place = first_challenge(self);
    for (size_t tries = member_number(self->progress, "failures") == 0 ? count : 1;; tries--) {
        order->preferred = options->challenges.items[place];
        member_set_text(self->progress, "challenge", acme_challenge_names[order->preferred]);
        if (complete_with_account(self, ca, order))
            return true;
        if (authority_is_unavailable(ca))
            return false;
        order_forget(order);
        if (ca->failure.kind != ACME_CHALLENGE_FAILED || self->job.is_cancelled)
            return false;
        place = (place + 1) % count;
        member_set_text(self->progress, "challenge",
                        acme_challenge_names[options->challenges.items[place]]);
        if (may_be_due_to_partition(self, ca, order)) {
            pause_for_partition(self, ca);
            return false;
        }
        if (tries == 1 || order->failed != order->preferred)
            return false;
        log_warning("%s: %s; trying another challenge", self->wanted->label, ca->failure.why.text);
    }
}

static json_t *certificate_record(const acme_attempt *self, const acme_order *order) {
    json_t *hosts = json_array();
    for (size_t i = 0; i < self->wanted->hosts.count; i++)
        json_array_append_new(hosts, json_string(self->wanted->hosts.items[i]));
    json_t *value = json_pack("{so ss so}", "hosts", hosts, "key", order->key, "chain",
                              json_from_text(order->chain));
    bool is_early = acme_renewal_is_early(&self->lifetime, clock_wall_ms());
    member_set_number(value, "early_renewals", is_early ? self->lifetime.early_renewals + 1 : 0);
    member_set_number(value, "stamp", self->lifetime.obtained_ms);
    member_set_number(value, "until", (uint64_t)order->issued.expires_s * 1000 + KEEP_MS);
    return value;
}

/* Takes over the order's certificate. */
static bool publish_certificate(acme_attempt *self, authority *ca, acme_order *order) {
    json_t *value = certificate_record(self, order);
    bool done = authority_publish(ca, ACME_CERTIFICATE, &self->wanted->id, value);
    credential_free(&self->current);
    self->current = order->issued;
    if (done)
        self->lifetime = acme_lifetime_of(&self->current, value);
    json_decref(value);
    return done;
}

static void start_next_progress(acme_attempt *self) {
    json_t *next = json_pack("{ss}", "challenge", member_text(self->progress, "challenge"));
    member_set_number(next, "stamp", member_number(self->progress, "stamp"));
    json_decref(self->progress);
    self->progress = next;
    keep_progress(self);
}

static void obtain_certificate(acme_attempt *self, authority *ca) {
    end_hold(self, ca);
    json_object_del(self->progress, "partition_retry_at");
    acme_order order = {.wanted = self->wanted, .progress = self->progress, .replaces = ""};
    if (self->current.leaf)
        order.replaces = acme_certificate_ari_id(&ca->arena, self->current.leaf).data;
    if (!try_challenges(self, ca, &order) || !publish_certificate(self, ca, &order)) {
        note_failure(self, ca, self->progress);
        return;
    }
    metric_add_at(&attempts, ATTEMPT_ISSUED, 1);
    log_info("%s: obtained a certificate", self->wanted->label);
    start_next_progress(self);
    check_renewal_information(self, ca);
}

static void run_attempt(acme_job *job) {
    acme_attempt *self = CONTAINER_OF(job, acme_attempt, job);
    authority ca = {.writer = {job, self->farm, dcache_client_open(self->farm, job->loop)},
                    .plan = self->plan};
    keep_progress(self);
    if (self->orders)
        log_info("%s: ordering a certificate", self->wanted->label);
    bool is_open = authority_open(&ca);
    if (!self->orders)
        check_renewal_information(self, &ca);
    else if (is_open && account_use(&ca, self->account))
        obtain_certificate(self, &ca);
    else
        note_failure(self, &ca, self->hold);
    dcache_client_close(ca.writer.client);
    authority_close(&ca);
}

static json_t *own_copy(const json_t *value) {
    return value ? json_deep_copy(value) : json_object();
}

bool acme_attempt_start(acme_attempt *attempt, const acme_standing *standing, loop_task *ended) {
    attempt->account = own_copy(standing->account);
    attempt->hold = own_copy(standing->hold);
    attempt->progress = own_copy(standing->progress);
    member_set_number(attempt->progress, "stamp", standing->progress_stamp);
    attempt->lifetime = standing->lifetime;
    if (standing->certificate)
        attempt->current = credential_share(&standing->certificate->certificate);
    if (job_start(&attempt->job, run_attempt, ended))
        return true;
    acme_attempt_join(attempt);
    return false;
}

void acme_attempt_join(acme_attempt *attempt) {
    job_join(&attempt->job);
    json_decref(attempt->account);
    json_decref(attempt->hold);
    json_decref(attempt->progress);
    attempt->account = attempt->hold = attempt->progress = NULL;
    credential_free(&attempt->current);
}
