#include "proxy/acme/stapler.h"

#include "base/core/clock.h"
#include "base/core/json.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"
#include "proxy/acme/ocsp.h"
#include "proxy/acme/schedule.h"

enum { MOST_FETCHES = 4, FIRST_RETRY_MS = 2000, LONGEST_SLEEP_MS = 60000 };

#define LONGEST_PAUSE_MS ((uint64_t)12 * 3600 * 1000)

typedef struct subject {
    hash_entry entry; /* by path */
    char *path;
    credential certificate;
    bool is_listed;
    uint64_t fetch_at_ms, failures; /* the time is since 1970 */
    int64_t stale_s;
    bool is_revoked;
    fault error;

    /* The job's while it runs. */
    acme_job job;
    ocsp_answer answer;
    fault why;
} subject;

struct ocsp_stapler {
    tls_managed *served;
    hash_map subjects;
    loop_task wake;
    loop_timer tick;
};

static void run_fetch(acme_job *job) {
    subject *self = CONTAINER_OF(job, subject, job);
    if (!ocsp_fetch(job, &self->certificate, &self->answer, &self->why))
        self->answer = (ocsp_answer){0};
}

/* Halfway through what is left of the answer's life. */
static uint64_t pause_after(const ocsp_answer *answer, uint64_t now_ms) {
    uint64_t stale_ms = (uint64_t)answer->response.stale_s * 1000;
    uint64_t left_ms = stale_ms > now_ms ? stale_ms - now_ms : 0;
    return MAX(MIN(left_ms / 2, LONGEST_PAUSE_MS), FIRST_RETRY_MS);
}

/* After a failure the old response stays until it is stale. */
static void take_answer(ocsp_stapler *stapler, subject *self) {
    job_join(&self->job);
    uint64_t now_ms = clock_wall_ms();
    staple *fetched = &self->answer.response;
    if (fetched->response.size == 0) {
        acme_setback setback = {++self->failures, true, 0};
        self->fetch_at_ms = now_ms + acme_backoff_ms(&setback, &(acme_lifetime){0}, FIRST_RETRY_MS,
                                                     random_secure_u64());
        self->error = self->why;
        log_limited(LOG_WARNING, "no OCSP response for %s: %s", self->path, self->why.text);
        return;
    }
    if (self->answer.is_revoked)
        log_error("the OCSP responder says that %s is revoked; replace it", self->path);
    tls_managed_put_staple(stapler->served, self->certificate.leaf, fetched->response,
                           fetched->stale_s);
    self->failures = 0;
    self->stale_s = fetched->stale_s;
    self->is_revoked = self->answer.is_revoked;
    self->fetch_at_ms = now_ms + pause_after(&self->answer, now_ms);
    staple_free(fetched);
}

static void on_wake(loop_task *wake) {
    ocsp_stapler *stapler = CONTAINER_OF(wake, ocsp_stapler, wake);
    size_t running = 0;
    HASH_MAP_EACH (at, &stapler->subjects) {
        subject *one = CONTAINER_OF(at, subject, entry);
        if (one->job.has_ended)
            take_answer(stapler, one);
        running += one->job.loop != NULL;
    }
    uint64_t now_ms = clock_wall_ms(), sleep_ms = LONGEST_SLEEP_MS;
    HASH_MAP_EACH (at, &stapler->subjects) {
        subject *one = CONTAINER_OF(at, subject, entry);
        if (one->fetch_at_ms > now_ms) {
            sleep_ms = MIN(sleep_ms, one->fetch_at_ms - now_ms);
        } else if (!one->job.loop && running < MOST_FETCHES) {
            if (job_start(&one->job, run_fetch, wake))
                running++;
            else
                sleep_ms = MIN(sleep_ms, FIRST_RETRY_MS);
        }
    }
    if (stapler->subjects.count > 0)
        timer_set(&stapler->tick, sleep_ms);
}

static void on_tick(loop_timer *tick) {
    on_wake(&CONTAINER_OF(tick, ocsp_stapler, tick)->wake);
}

static subject *subject_find(const ocsp_stapler *stapler, const char *path) {
    hash_entry *found = hash_map_find(&stapler->subjects, span_of(path));
    return found ? CONTAINER_OF(found, subject, entry) : NULL;
}

/* Another file may hold the same certificate, and so share the staple. */
static void refetch_copies(ocsp_stapler *stapler, const X509 *leaf) {
    HASH_MAP_EACH (at, &stapler->subjects) {
        subject *other = CONTAINER_OF(at, subject, entry);
        if (X509_cmp(other->certificate.leaf, leaf) == 0)
            other->fetch_at_ms = 0;
    }
}

static void subject_drop(ocsp_stapler *stapler, subject *self) {
    job_cancel(&self->job);
    job_join(&self->job);
    hash_map_remove(&stapler->subjects, &self->entry);
    tls_managed_put_staple(stapler->served, self->certificate.leaf, SPAN(""), 0);
    staple_free(&self->answer.response);
    credential_free(&self->certificate);
    free(self->path);
    free(self);
}

static void subject_retire(ocsp_stapler *stapler, subject *self) {
    refetch_copies(stapler, self->certificate.leaf);
    subject_drop(stapler, self);
}

static void list_subject(ocsp_stapler *stapler, const tls_certificate_facts *facts) {
    subject *known = subject_find(stapler, facts->path);
    if (known && X509_cmp(known->certificate.leaf, facts->loaded->leaf) == 0 &&
        sk_X509_num(known->certificate.chain) == sk_X509_num(facts->loaded->chain)) {
        known->is_listed = true;
        return;
    }
    if (known)
        subject_retire(stapler, known);
    subject *added = NEW(subject);
    added->path = memory_copy_text(facts->path);
    added->certificate = credential_share(facts->loaded);
    added->is_listed = true;
    hash_map_insert(&stapler->subjects, &added->entry, span_of(added->path));
}

void ocsp_stapler_configure(ocsp_stapler *stapler, const tls_sites *sites) {
    for (size_t i = 0; i < tls_sites_certificate_count(sites); i++) {
        tls_certificate_facts facts = tls_sites_certificate(sites, i);
        if (facts.fetches_ocsp)
            list_subject(stapler, &facts);
    }
    HASH_MAP_EACH (at, &stapler->subjects) {
        subject *one = CONTAINER_OF(at, subject, entry);
        if (one->is_listed)
            one->is_listed = false;
        else
            subject_retire(stapler, one);
    }
    task_defer(&stapler->wake);
}

void ocsp_stapler_report(const ocsp_stapler *stapler, const tls_certificate_facts *facts,
                         json_t *shown) {
    const subject *known = subject_find(stapler, facts->path);
    if (!known)
        return;
    uint64_t now_ms = clock_wall_ms();
    bool is_stapled = known->stale_s > (int64_t)(now_ms / 1000);
    member_set_text(shown, "ocsp", known->is_revoked ? "revoked" : is_stapled ? "good" : "none");
    if (known->is_revoked)
        member_set_text(shown, "state", "revoked");
    member_set_number(shown, "next_attempt", MAX(known->fetch_at_ms, now_ms) / 1000);
    member_set_number(shown, "failures", known->failures);
    if (known->failures > 0)
        member_set_text(shown, "error", known->error.text);
}

ocsp_stapler *ocsp_stapler_create(event_loop *loop, tls_managed *served) {
    ocsp_stapler *stapler = NEW(ocsp_stapler);
    stapler->served = served;
    task_init(&stapler->wake, loop, on_wake);
    timer_init(&stapler->tick, loop, on_tick);
    return stapler;
}

void ocsp_stapler_free(ocsp_stapler *stapler) {
    if (!stapler)
        return;
    HASH_MAP_EACH (at, &stapler->subjects)
        subject_drop(stapler, CONTAINER_OF(at, subject, entry));
    hash_map_free(&stapler->subjects);
    task_cancel(&stapler->wake);
    timer_stop(&stapler->tick);
    free(stapler);
}
