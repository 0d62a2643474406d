#include "cli/drill/population.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/thread.h"
#include "cli/interrupt.h"

#include <stdatomic.h>

enum { CONNECTIONS_PER_SESSION = 8 };

typedef struct member {
    population *all;
    pthread_t thread;
    size_t index;
    mechanism resume_by;
    random_sequence random;
    SSL_SESSION *session;
    node_id issued_by;
    uint64_t issued_us;
    bool has_been_served; /* since it last dropped its session */
} member;

struct population {
    population_plan plan;
    timeline *record;
    atomic_bool is_stopping;
    member members[];
};

/* Keeps the session that it is given. */
static visit_result visit(member *self, const char *path) {
    visit_plan plan = {self->all->plan.to, self->resume_by, self->session, VISIT_BODY, path};
    visit_result result = visit_make(self->all->plan.client, &plan);
    if (result.session) {
        SSL_SESSION_free(self->session);
        self->session = result.session;
        self->issued_by = node_named(result.served_by);
    }
    self->has_been_served |= result.session || result.outcome == VISIT_DONE;
    return result;
}

static void connect_once(member *self) {
    timeline *record = self->all->record;
    bool means_to_resume = self->has_been_served;
    request_sample sample = {.start_us = timeline_now_us(record),
                             .resume_by = self->resume_by,
                             .is_cacheable = random_chance(&self->random, 0.5),
                             .issued_by = self->issued_by,
                             .issued_us = self->issued_us};
    visit_result result = visit(self, sample.is_cacheable ? POPULATION_CACHEABLE_PATH : "/");

    sample.end_us = timeline_now_us(record);
    sample.served_by = node_named(result.served_by);
    sample.is_reconnect = means_to_resume && result.shook_hands;
    sample.resumed = result.resumed;
    sample.failed = result.outcome != VISIT_DONE || result.status != 200;
    if (result.outcome == VISIT_DONE && sample.failed)
        fault_set(&result.why, "HTTP %u (%s)", result.status, result.proxy_status);
    timeline_add_request(record, &sample, result.why.text);
    if (result.session)
        self->issued_us = sample.end_us;
}

static void forget_session(member *self) {
    SSL_SESSION_free(self->session);
    self->session = NULL;
    self->issued_by = NODE_COUNT;
    self->has_been_served = false;
}

static bool wait_for_turn(const population *all, uint64_t due_us) {
    while (!all->is_stopping) {
        uint64_t now_ms = clock_monotonic_ms();
        if (now_ms >= due_us / 1000)
            return !interrupt_is_pending();
        if (!interrupt_sleep(MIN(due_us / 1000 - now_ms, INTERRUPT_POLL_MS)))
            break;
    }
    return false;
}

static void *live(void *context) {
    member *self = context;
    const population_plan *plan = &self->all->plan;
    uint64_t period_us = 2 * 1000000 * plan->size / plan->connections_per_second;
    uint64_t due_us = clock_monotonic_us() + period_us * self->index / plan->size;

    for (size_t pair = self->index; wait_for_turn(self->all, due_us); pair++) {
        if (pair % (CONNECTIONS_PER_SESSION / 2) == 0)
            forget_session(self);
        connect_once(self);
        connect_once(self);
        /* Turns that were missed are not made up for. */
        uint64_t late_us = MAX(clock_monotonic_us(), due_us) - due_us;
        due_us += (late_us / period_us + 1) * period_us;
    }
    forget_session(self);
    return NULL;
}

population *population_create(const population_plan *plan) {
    population *clients = memory_zeroed(1, sizeof *clients + plan->size * sizeof(member));
    clients->plan = *plan;
    bool is_answering = true;
    for (size_t i = 0; i < plan->size; i++) {
        member *self = &clients->members[i];
        *self = (member){.all = clients,
                         .index = i,
                         .random = {i},
                         .issued_by = NODE_COUNT,
                         .resume_by = (mechanism)(MECHANISM_TLS13 - i % MECHANISM_COUNT)};
        is_answering = is_answering && visit(self, "/").outcome == VISIT_DONE;
    }
    return clients;
}

void population_start(population *clients, timeline *record) {
    clients->record = record;
    for (member *self = clients->members; self < clients->members + clients->plan.size; self++)
        self->thread = thread_start("drill-client", live, self);
}

void population_stop(population *clients) {
    clients->is_stopping = true;
    for (size_t i = 0; i < clients->plan.size; i++)
        pthread_join(clients->members[i].thread, NULL);
    free(clients);
}
