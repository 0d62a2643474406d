#include "dcache/replication/sync_plan.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "dcache/records/repository_mark.h"

#include <inttypes.h>

enum {
    HUB_COUNT = 2,
    ANSWERS_MAX = 64, /* connections, proven or not */
    SERVED_MAX = 8,

    ROUTINE_MS = 10000, /* for each ROUTINE_MEMBERS, so that a source's load stays the same */
    ROUTINE_MEMBERS = 16,
    FIRST_ROUTINE_MS = 1000, /* for what the sources were still having repaired when we joined */
    THOROUGH_EVERY = 6,      /* routine syncs, a partial copy of the state is checked too */
    REST_MAX_MS = 5000,
    BUSY_RETRY_MS = 100,
    FAILED_RETRY_MS = 100,
    FAILURES_THAT_COUNT = 2,
    OVERFLOW_RETRY_MS = 2000, /* and ten times as long as the last try worked */

    /* Where these differ, a stale copy would be served as if it were right. */
    LASTING_CLASSES = TABLE_CLASS_BIT(RECORD_SYSTEM) | TABLE_CLASS_BIT(RECORD_STATE),
    ROUTINE_CLASSES = TABLE_CLASS_BIT(RECORD_SYSTEM),
};

static const char too_small[] =
    "the farm holds more application state than fits on this node; raise farm.memory";

static const char behind[] =
    "this repository was away, and cannot tell what it missed until another one is running";

static const char *const outcomes[] = {"done", "busy", "failed"};
METRIC_COUNTER_BY(syncs, METRICS_FARM, "tlsfarm_farm_syncs_total",
                  "Comparisons of this node's table with another's, by how they ended.", "outcome",
                  outcomes);

/* A member's attachment. */
typedef struct partner {
    sync_scope wanted;
    bool missed_a_round; /* we synced with the sources while it was not one, as when it was suspect
                          */
    bool is_source, was_dead, has_synced;
    bool overflows; /* its state did not fit here when last pulled */
    uint64_t news;  /* what it had announced when the last good sync began */
    unsigned failures;
    uint64_t retry_ms;
} partner;

static partner *partner_of(const member *who) {
    return who->attachment;
}

static void widen(sync_scope *scope, sync_scope more) {
    scope->pull |= more.pull;
    scope->push |= more.push;
}

static bool is_empty(sync_scope scope) {
    return !scope.pull && !scope.push;
}

static void want(sync_plan *plan, sync_scope *scope, sync_scope more) {
    widen(scope, more);
    plan->plan_ms = 0;
}

/* Events. */

void sync_plan_init(sync_plan *plan) {
    list_init(&plan->answers);
}

static bool are_all_others_dead(const replicator *self, const member *who) {
    member_list members = communicator_members(self->net);
    for (size_t i = 0; i < members.count; i++)
        if (members.items[i] != who && members.items[i]->state != MEMBER_DEAD)
            return false;
    return true;
}

void sync_plan_note_member(replicator *self, member *who) {
    if (!who->attachment)
        who->attachment = NEW(partner);
    partner *other = partner_of(who);
    bool is_dead = who->state == MEMBER_DEAD;
    if (is_dead != other->was_dead) /* its last writes may have reached some and not others */
        want(&self->plan, &self->plan.with_sources, (sync_scope){.push = LASTING_CLASSES});
    if (other->was_dead && !is_dead && are_all_others_dead(self, who)) /* we were cut off */
        self->plan.has_met_repository = false;
    if (who->state != MEMBER_ALIVE)
        other->retry_ms = other->failures = 0;
    other->was_dead = is_dead;
    self->plan.plan_ms = 0;
}

static void drop_call(sync_plan *plan) {
    sync_destroy(plan->call);
    plan->call = NULL;
    plan->callee = NULL;
    plan->plan_ms = 0;
}

void sync_plan_forget_member(replicator *self, member *who) {
    if (self->plan.callee == who) {
        widen(&self->plan.with_sources, self->plan.call->scope);
        drop_call(&self->plan);
    }
    free(who->attachment);
}

void sync_plan_note_missed(replicator *self, member *who) {
    const sync_scope everything = {.pull = TABLE_EVERY_CLASS};
    want(&self->plan, &self->plan.with_sources, everything);
    /* What cut us off from it may have cut it off from the sources too. A node that is only now
     * joining has missed everyone's writes, and has no such reason. */
    if (communicator_has_searched(self->net))
        want(&self->plan, &partner_of(who)->wanted, everything);
}

void sync_plan_note_unsent(replicator *self) {
    want(&self->plan, &self->plan.with_sources, (sync_scope){.push = TABLE_EVERY_CLASS});
}

/* Answering. */

static void drop_answer(sync_session *session) {
    list_remove(&session->link);
    sync_destroy(session);
}

/* A new connection replaces the oldest that has not yet shown the farm key, so idle connections
 * block nothing. */
void sync_plan_accept(replicator *self, stream *connection) {
    sync_session *unproven = NULL;
    size_t count = 0;
    LIST_EACH (link, &self->plan.answers) {
        sync_session *session = CONTAINER_OF(link, sync_session, link);
        if (!unproven && session->phase == SYNC_OPENING)
            unproven = session;
        count++;
    }
    if (count >= ANSWERS_MAX && unproven)
        drop_answer(unproven);
    list_push_back(&self->plan.answers,
                   &sync_answer(connection, self->host->table, self->now_ms)->link);
}

void sync_plan_stop(sync_plan *plan) {
    if (plan->call)
        drop_call(plan);
    LIST_EACH (link, &plan->answers) {
        drop_answer(CONTAINER_OF(link, sync_session, link));
    }
}

void sync_plan_start_over(replicator *self) {
    sync_plan_stop(&self->plan);
    want(&self->plan, &self->plan.with_sources, (sync_scope){TABLE_EVERY_CLASS, LASTING_CLASSES});
}

static unsigned whole_classes(const replicator *self) {
    table_usage usage = table_measure(self->host->table);
    if (usage.evictions == 0)
        return TABLE_EVERY_CLASS;
    return usage.holds_part_of_state ? TABLE_CLASS_BIT(RECORD_SYSTEM) : LASTING_CLASSES;
}

/* Others may lack what we lacked, so tell them to sync. Not for sessions, which can be looked
 * up. */
static void announce_news(replicator *self, sync_session *session, unsigned whole) {
    if (session->stored_classes & LASTING_CLASSES & whole)
        self->plan.news++;
    session->stored_classes = 0;
}

static farm_source source_rank(const member *who) {
    return who->is_repository ? FARM_SOURCE_SECOND_TIER : FARM_SOURCE_PEER;
}

static void note_overflow(replicator *self, farm_source sender) {
    if (!replicator_lacks_state(self)) {
        log_error("farm: %s", too_small);
        self->members_changed = true;
        self->plan.plan_ms = 0;
    }
    self->plan.overflowed_by = MAX(self->plan.overflowed_by, sender);
}

static void run_answers(replicator *self, sync_context *context, uint64_t *deadline_ms) {
    size_t served = 0;
    LIST_EACH (link, &self->plan.answers) {
        served += CONTAINER_OF(link, sync_session, link)->phase != SYNC_OPENING;
    }
    LIST_EACH (link, &self->plan.answers) {
        sync_session *session = CONTAINER_OF(link, sync_session, link);
        bool was_opening = session->phase == SYNC_OPENING;
        context->is_busy = served >= SERVED_MAX;
        sync_run(session, context, deadline_ms);
        served += was_opening && session->phase != SYNC_OPENING;
        if (sync_has_ended(session)) {
            if (session->has_overflowed)
                note_overflow(self, FARM_SOURCE_PEER);
            announce_news(self, session, context->whole_classes);
            drop_answer(session);
        }
    }
}

/* Calling. */

static void note_failure(replicator *self) {
    sync_plan *plan = &self->plan;
    partner *other = partner_of(plan->callee);
    other->retry_ms = self->now_ms + ((uint64_t)FAILED_RETRY_MS << MIN(other->failures, 5));
    if (++other->failures >= FAILURES_THAT_COUNT)
        log_limited(LOG_WARNING,
                    "farm: cannot sync with %s (%s): %s; the farm needs TCP as well as UDP there",
                    plan->callee->name, address_format(&plan->callee->at).text,
                    plan->call->failure);
}

/* A node that lacks state keeps pulling, since deletes and expiry may make room. It has all again
 * once every source's state fits, unless only a repository had the rest and none has been asked. */
static void review_overflow(replicator *self) {
    sync_plan *plan = &self->plan;
    const sync_session *call = plan->call;
    partner *other = partner_of(plan->callee);
    if (!replicator_lacks_state(self) || !(call->scope.pull & TABLE_CLASS_BIT(RECORD_STATE)))
        return;
    other->overflows = call->has_overflowed;
    bool all_fits = source_rank(plan->callee) >= plan->overflowed_by;
    member_list members = communicator_members(self->net);
    for (size_t i = 0; i < members.count; i++)
        all_fits &=
            !(partner_of(members.items[i])->is_source && partner_of(members.items[i])->overflows);
    if (all_fits && !call->has_overflowed) {
        log_info("farm: all of the farm's application state fits on this node now");
        plan->overflowed_by = FARM_SOURCE_NONE;
        self->members_changed = true;
    } else {
        other->retry_ms = self->now_ms + OVERFLOW_RETRY_MS + 10 * MIN(call->worked_ms, REST_MAX_MS);
    }
}

static void end_call(replicator *self) {
    sync_plan *plan = &self->plan;
    const sync_session *call = plan->call;
    partner *other = partner_of(plan->callee);
    uint64_t took_ms = self->now_ms - plan->call_begun_ms;
    metric_add_at(&syncs, call->phase - SYNC_DONE, 1);
    if (call->phase == SYNC_DONE) {
        other->failures = 0;
        other->news = plan->call_news;
        plan->has_met_repository |= plan->callee->is_repository;
        review_overflow(self);
        plan->rest_until_ms = self->now_ms + MIN(call->worked_ms, REST_MAX_MS);
        if (call->stored_count > 0)
            log_limited(LOG_INFO, "farm: got %" PRIu64 " records from %s in %" PRIu64 " ms",
                        call->stored_count, plan->callee->name, took_ms);
    } else {
        widen(&other->wanted, call->scope);
        if (call->phase == SYNC_FAILED)
            note_failure(self);
        else
            other->retry_ms =
                self->now_ms + BUSY_RETRY_MS + random_below(&self->jitter, BUSY_RETRY_MS);
    }
    drop_call(plan);
}

static void run_call(replicator *self, const sync_context *context, uint64_t *deadline_ms) {
    sync_plan *plan = &self->plan;
    partner *other = partner_of(plan->callee);
    if (plan->callee->state != MEMBER_ALIVE) {
        widen(&other->wanted, plan->call->scope);
        widen(&plan->with_sources, plan->call->scope);
        announce_news(self, plan->call, context->whole_classes);
        drop_call(plan);
        return;
    }
    sync_run(plan->call, context, deadline_ms);
    if (plan->call->has_overflowed) {
        other->overflows = true;
        note_overflow(self, source_rank(plan->callee));
    }
    if (plan->call->has_pulled && !other->has_synced) {
        other->has_synced = self->members_changed = true;
        plan->has_met_repository |= plan->callee->is_repository;
        plan->source = MAX(plan->source, source_rank(plan->callee));
        plan->plan_ms = 0;
    }
    if (sync_has_ended(plan->call)) {
        announce_news(self, plan->call, context->whole_classes);
        end_call(self);
    }
}

static void begin_call(replicator *self, member *who) {
    sync_plan *plan = &self->plan;
    partner *other = partner_of(who);
    plan->callee = who;
    plan->call_begun_ms = self->now_ms;
    plan->call_news = who->notice.news;
    plan->call = sync_call(communicator_connect(self->net, who), self->host->table, other->wanted,
                           who->is_repository, self->now_ms);
    other->wanted = (sync_scope){0};
}

/* Planning. */

static bool is_better_hub(const member *a, const member *b) {
    return a->notice.ready != b->notice.ready ? a->notice.ready : a->id < b->id;
}

static void choose_sources(member_list members) {
    bool has_ready_repository = false;
    for (size_t i = 0; i < members.count; i++) {
        const member *who = members.items[i];
        partner_of(who)->is_source = who->is_repository && who->state == MEMBER_ALIVE;
        has_ready_repository |= partner_of(who)->is_source && who->notice.ready;
    }
    for (unsigned hubs = 0; !has_ready_repository && hubs < HUB_COUNT; hubs++) {
        const member *best = NULL;
        for (size_t i = 0; i < members.count; i++) {
            const member *who = members.items[i];
            if (who->state == MEMBER_ALIVE && !partner_of(who)->is_source &&
                (!best || is_better_hub(who, best)))
                best = who;
        }
        if (best)
            partner_of(best)->is_source = true;
    }
}

static void want_from_source(sync_plan *plan, const member *source) {
    partner *other = partner_of(source);
    widen(&other->wanted, plan->with_sources);
    other->wanted.push |= other->missed_a_round ? LASTING_CLASSES : 0;
    other->missed_a_round = false;
    if (source == plan->callee)
        return;
    if (!other->has_synced) {
        other->wanted.pull |= plan->is_ready ? 0 : TABLE_EVERY_CLASS;
        other->wanted.push |= source->is_repository ? TABLE_EVERY_CLASS : LASTING_CLASSES;
    }
    if (plan->overflowed_by != FARM_SOURCE_NONE)
        other->wanted.pull |= TABLE_CLASS_BIT(RECORD_STATE);
    if (other->news != source->notice.news)
        other->wanted.push |= LASTING_CLASSES;
}

/* Mostly with a source. Now and then with anyone, as a path to the sources may be what is broken.
 */
static void want_routine(replicator *self, member_list members) {
    sync_plan *plan = &self->plan;
    if (self->now_ms < plan->routine_ms)
        return;
    if (plan->routine_ms != 0 && members.count > 0) {
        bool anyone = plan->routine_count > 0 && random_below(&self->jitter, 4) == 0;
        unsigned classes =
            ++plan->routine_count % THOROUGH_EVERY ? ROUTINE_CLASSES : LASTING_CLASSES;
        size_t start = random_below(&self->jitter, members.count);
        for (size_t i = 0; i < members.count; i++) {
            const member *who = members.items[(start + i) % members.count];
            if (who->state == MEMBER_ALIVE && (anyone || partner_of(who)->is_source)) {
                partner_of(who)->wanted.push |= classes;
                break;
            }
        }
    }
    uint64_t period_ms = ROUTINE_MS * (1 + members.count / ROUTINE_MEMBERS);
    plan->routine_ms = self->now_ms + period_ms / 2 + random_below(&self->jitter, period_ms);
}

/* While another repository is running, a look-up asks that one too. */
static bool may_be_behind(const replicator *self, member_list members) {
    if (self->host->role != FARM_REPOSITORY || self->plan.has_met_repository)
        return false;
    for (size_t i = 0; i < members.count; i++)
        if (member_has_everything(members.items[i]))
            return false;
    return repository_mark_left_ms(self->host->table, self->now_ms) > 0;
}

/* One that cannot be reached is passed over, unless the farm is running and no source that is ready
 * has been reached: this node would then serve without knowing what was revoked. */
static void check_readiness(replicator *self, member_list members) {
    sync_plan *plan = &self->plan;
    bool waits = false, farm_is_running = false, has_caught_up = false;
    const char *trouble = NULL;
    for (size_t i = 0; i < members.count; i++) {
        const partner *other = partner_of(members.items[i]);
        if (!other->is_source)
            continue;
        bool is_unreachable = other->failures >= FAILURES_THAT_COUNT;
        trouble = is_unreachable ? "cannot sync with a member over TCP" : trouble;
        waits |= !other->has_synced && !is_unreachable;
        farm_is_running |= members.items[i]->notice.ready;
        has_caught_up |= members.items[i]->notice.ready && other->has_synced;
    }
    waits |= (farm_is_running && !has_caught_up) || replicator_is_too_small(self);
    plan->may_be_behind = may_be_behind(self, members);
    trouble = plan->may_be_behind ? behind : trouble;
    trouble = replicator_lacks_state(self) ? too_small : trouble;
    self->members_changed |= trouble != plan->trouble;
    plan->trouble = trouble;
    if (!plan->is_ready && !waits) {
        plan->is_ready = self->members_changed = true;
        plan->news++;
        plan->routine_ms = self->now_ms + FIRST_ROUTINE_MS;
        plan->routine_count = 0;
    }
}

/* Before it is ready a node calls only the sources that it still waits for. */
static bool is_worth_calling(const sync_plan *plan, const member *who) {
    const partner *other = partner_of(who);
    return who->state == MEMBER_ALIVE && !is_empty(other->wanted) &&
           (plan->is_ready ||
            (other->is_source && (!other->has_synced || plan->overflowed_by != FARM_SOURCE_NONE)));
}

static void plan_calls(replicator *self) {
    sync_plan *plan = &self->plan;
    member_list members = communicator_members(self->net);
    bool has_source = false;
    choose_sources(members);
    for (size_t i = 0; i < members.count; i++) {
        partner *other = partner_of(members.items[i]);
        if (other->is_source)
            want_from_source(plan, members.items[i]);
        else
            other->missed_a_round |= !is_empty(plan->with_sources);
        has_source |= other->is_source;
    }
    if (has_source)
        plan->with_sources = (sync_scope){0};
    want_routine(self, members);
    check_readiness(self, members);

    plan->plan_ms = plan->routine_ms;
    size_t start = members.count > 0 ? random_below(&self->jitter, members.count) : 0;
    for (size_t i = 0; i < members.count && !plan->call; i++) {
        member *who = members.items[(start + i) % members.count];
        if (!is_worth_calling(plan, who))
            continue;
        uint64_t due_ms = MAX(partner_of(who)->retry_ms, plan->is_ready ? plan->rest_until_ms : 0);
        if (self->now_ms >= due_ms)
            begin_call(self, who);
        else
            plan->plan_ms = MIN(plan->plan_ms, due_ms);
    }
}

void sync_plan_run(replicator *self, uint64_t *deadline_ms) {
    sync_plan *plan = &self->plan;
    if (plan->call || !list_is_empty(&plan->answers)) {
        sync_context context = {self->now_ms, whole_classes(self), .net = self->net,
                                .is_urgent = !plan->is_ready};
        run_answers(self, &context, deadline_ms);
        if (plan->call)
            run_call(self, &context, deadline_ms);
    }
    if (!communicator_has_searched(self->net))
        return;
    if (self->now_ms >= plan->plan_ms)
        plan_calls(self);
    *deadline_ms = MIN(*deadline_ms, plan->plan_ms);
}
