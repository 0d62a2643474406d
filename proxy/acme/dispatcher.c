#include "proxy/acme/dispatcher.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "proxy/acme/attempt.h"

enum {
    /* Each proxy gives those before it in rank this long to claim the work. They may be busy, of an
     * older release, or without the site. */
    RANK_WAIT_MS = 2000,
    LAST_RANK = 8,
    /* After a claim is confirmed, for one that crossed it on the way to arrive. */
    SETTLE_MS = 50,
    /* After a partition ends, for the other side's certificates to arrive. */
    REJOIN_MS = 3000,
    IDLE_MS = 1000,
    WAITING_MS = 250,
};

/* A claim of ours, and then its attempt. */
typedef struct assignment {
    list link;
    acme_dispatcher *owner;
    acme_plan *plan;
    acme_claim claim;
    dcache_wait confirmation;
    uint64_t start_at_ms; /* 0 until the claim is confirmed */
    uint64_t renew_at_ms;
    bool is_finishing; /* the job has ended; the store has yet to take in what it wrote */
    acme_attempt attempt;
} assignment;

struct acme_dispatcher {
    dcache *farm;
    dcache_client *client;
    const acme_store *store;
    loop_task *wake;
    acme_plan *plan;
    uint64_t *due_since_ms; /* for each wanted certificate: 0 unless it is due and unclaimed */
    uint64_t whole_at_ms;   /* from then on the farm counts as lacking no proxy */
    list assignments;
};

static acme_standing standing_of(const acme_dispatcher *self, const acme_plan *plan,
                                 const acme_wanted *wanted) {
    return acme_standing_of(self->store, plan, wanted, clock_monotonic_ms() < self->whole_at_ms);
}

/* Renewal information is not asked for once the certificate has expired (RFC 9773 §4.3). */
static bool is_due(const acme_standing *standing) {
    uint64_t now_ms = clock_wall_ms();
    return standing->order_at_ms <= now_ms ||
           (standing->ari_at_ms <= now_ms && now_ms < standing->lifetime.ends_ms);
}

/* One attempt at a time makes the account, or finds out whether an outage is over. Certificates
 * that have failed get half of the places, so that they cannot hold up the others. */
static size_t places_for(const acme_plan *plan, const acme_standing *standing) {
    if (!*member_text(standing->account, "url") || member_number(standing->hold, "failures") > 0)
        return 1;
    size_t places = plan->options.concurrency;
    return member_number(standing->progress, "failures") > 0 ? (places + 1) / 2 : places;
}

static void assignment_end(assignment *work, bool releases_claim) {
    dcache_cancel(&work->confirmation);
    job_cancel(&work->attempt.job);
    acme_attempt_join(&work->attempt);
    if (releases_claim)
        acme_claim_release(work->owner->client, &work->claim);
    acme_plan_release(work->plan);
    list_remove(&work->link);
    free(work);
}

static void on_confirmed(dcache_wait *wait, dcache_result result) {
    (void)result; /* members that are silent cannot be ordering */
    assignment *work = CONTAINER_OF(wait, assignment, confirmation);
    work->start_at_ms = clock_monotonic_ms() + SETTLE_MS;
    task_defer(work->owner->wake);
}

static void assignment_begin(acme_dispatcher *self, const acme_wanted *wanted, uint64_t own_id) {
    assignment *work = NEW(assignment);
    work->owner = self;
    work->plan = acme_plan_hold(self->plan);
    work->claim = (acme_claim){wanted->names_id, own_id, clock_wall_ms()};
    work->confirmation.done = on_confirmed;
    work->renew_at_ms = clock_monotonic_ms() + CLAIM_RENEWAL_MS;
    work->attempt = (acme_attempt){.farm = self->farm, .plan = self->plan, .wanted = wanted};
    list_push_back(&self->assignments, &work->link);
    if (acme_claim_write(self->client, &work->claim, &work->confirmation) != DCACHE_WAITING)
        assignment_end(work, false);
}

/* While the claim spread, another proxy may have done the work or taken the last place. */
static void assignment_start(assignment *work, const acme_claims *claims) {
    acme_standing standing = standing_of(work->owner, work->plan, work->attempt.wanted);
    if (!is_due(&standing) ||
        acme_claims_before(claims, &work->claim) >= places_for(work->plan, &standing)) {
        assignment_end(work, true);
        return;
    }
    work->attempt.orders = standing.order_at_ms <= clock_wall_ms();
    if (!acme_attempt_start(&work->attempt, &standing, work->owner->wake))
        work->start_at_ms = clock_monotonic_ms() + IDLE_MS;
}

static void assignment_advance(assignment *work, const acme_claims *claims) {
    const acme_claim *held = acme_claims_find(claims, &work->claim.names_id);
    bool is_ours = held && held->holder == claims->own_id;
    acme_job *job = &work->attempt.job;
    uint64_t now_ms = clock_monotonic_ms();
    if (work->is_finishing || (!is_ours && !job->loop)) {
        task_defer(work->owner->wake);
        assignment_end(work, is_ours);
    } else if (job->has_ended) {
        work->is_finishing = true;
        task_defer(work->owner->wake);
    } else if (!is_ours) {
        job_cancel(job);
    } else if (!job->loop && work->start_at_ms > 0 && now_ms >= work->start_at_ms) {
        assignment_start(work, claims);
    } else if (now_ms >= work->renew_at_ms) {
        work->renew_at_ms = now_ms + CLAIM_RENEWAL_MS;
        acme_claim_write(work->owner->client, &work->claim, NULL);
    }
}

static bool is_assigned(const acme_dispatcher *self, const acme_wanted *wanted) {
    LIST_EACH (link, &self->assignments)
        if (strcmp(CONTAINER_OF(link, assignment, link)->claim.names_id.text,
                   wanted->names_id.text) == 0)
            return true;
    return false;
}

typedef struct candidate {
    const acme_wanted *wanted; /* NULL if there is none */
    size_t rank;
    bool others_wait; /* some work is due, whoever's turn it is */
} candidate;

/* Of the work whose turn has come, that for which this proxy ranks highest. */
static candidate choose(acme_dispatcher *self, const acme_claims *claims) {
    candidate best = {.rank = SIZE_MAX};
    uint64_t now_ms = clock_monotonic_ms();
    for (size_t i = 0; i < self->plan->wanted.count; i++) {
        const acme_wanted *wanted = &self->plan->wanted.items[i];
        acme_standing standing = standing_of(self, self->plan, wanted);
        uint64_t *since_ms = &self->due_since_ms[i];
        if (!is_due(&standing) || acme_claims_find(claims, &wanted->names_id) ||
            is_assigned(self, wanted)) {
            *since_ms = 0;
            continue;
        }
        best.others_wait = true;
        *since_ms = *since_ms > 0 ? *since_ms : now_ms;
        if (best.rank == 0 || claims->held.count >= places_for(self->plan, &standing))
            continue;
        uint64_t round =
            member_number(standing.progress, "failures") + member_number(standing.hold, "failures");
        size_t rank = acme_rank(span_of(wanted->names_id.text), round, claims->own_id,
                                claims->proxies.items, claims->proxies.count);
        if (rank < best.rank && now_ms >= *since_ms + MIN(rank, LAST_RANK) * RANK_WAIT_MS) {
            best.wanted = wanted;
            best.rank = rank;
        }
    }
    return best;
}

uint64_t acme_dispatcher_run(acme_dispatcher *self, bool may_begin) {
    acme_claims claims;
    acme_claims_read(&claims, self->farm);
    if (claims.lacks_proxy)
        self->whole_at_ms = clock_monotonic_ms() + REJOIN_MS;
    candidate next = may_begin ? choose(self, &claims) : (candidate){0};
    bool is_claiming = next.wanted != NULL;
    LIST_EACH (link, &self->assignments) {
        assignment *work = CONTAINER_OF(link, assignment, link);
        is_claiming |= !work->attempt.job.loop;
        assignment_advance(work, &claims);
    }
    if (next.wanted)
        assignment_begin(self, next.wanted, claims.own_id);
    acme_claims_free(&claims);
    return is_claiming ? SETTLE_MS : next.others_wait ? WAITING_MS : IDLE_MS;
}

static bool plan_wants(const acme_plan *plan, const acme_wanted *wanted) {
    for (size_t i = 0; i < plan->wanted.count; i++)
        if (strcmp(plan->wanted.items[i].id.text, wanted->id.text) == 0)
            return true;
    return false;
}

void acme_dispatcher_set_plan(acme_dispatcher *self, acme_plan *plan) {
    acme_plan_hold(plan);
    acme_plan_release(self->plan);
    self->plan = plan;
    free(self->due_since_ms);
    self->due_since_ms = memory_zeroed(plan->wanted.count + 1, sizeof *self->due_since_ms);
    LIST_EACH (link, &self->assignments) {
        assignment *work = CONTAINER_OF(link, assignment, link);
        if (!plan_wants(plan, work->attempt.wanted))
            assignment_end(work, true);
    }
}

acme_dispatcher *acme_dispatcher_create(dcache *farm, dcache_client *client,
                                        const acme_store *store, loop_task *wake) {
    acme_dispatcher *self = NEW(acme_dispatcher);
    *self = (acme_dispatcher){.farm = farm, .client = client, .store = store, .wake = wake};
    list_init(&self->assignments);
    return self;
}

void acme_dispatcher_free(acme_dispatcher *self) {
    if (!self)
        return;
    LIST_EACH (link, &self->assignments)
        assignment_end(CONTAINER_OF(link, assignment, link), true);
    acme_plan_release(self->plan);
    free(self->due_since_ms);
    free(self);
}
