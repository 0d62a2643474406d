#include "cli/drill/clients.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/system/thread.h"
#include "cli/client/visit_http3.h"
#include "cli/terminal/interrupt.h"

#include <stdatomic.h>

enum { CONNECTIONS_PER_SESSION = 8, REQUEST_TIMEOUT_MS = 10000, HTTP3_PAUSE_MS = 40 };

static const char cacheable_path[] = "/cached";

typedef struct member {
    drill_clients *all;
    pthread_t thread;
    size_t index;
    visitor *client;
    mechanism resume_by;
    random_sequence random;
    SSL_SESSION *session;
    node_id issued_by;
    uint64_t issued_us;
    bool has_been_served; /* since it last dropped its session */
} member;

struct drill_clients {
    drill_clients_plan plan;
    timeline *record;
    atomic_bool is_stopping;
    member members[];
};

/* Keeps the session that it is given. */
static visit_result visit(member *self, node_id to, const char *path) {
    visit_plan plan = {self->all->plan.bed->nodes[to].service, self->resume_by, self->session,
                       VISIT_BODY, path};
    uint64_t pause_ms = self->all->record ? HTTP3_PAUSE_MS : 0;
    visit_result result = self->all->plan.bed->plan.has_http3
                              ? visit_make_http3(self->client, &plan, pause_ms)
                              : visit_make(self->client, &plan);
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
    visit_result result = visit(self, NODE_BALANCER, sample.is_cacheable ? cacheable_path : "/");

    sample.end_us = timeline_now_us(record);
    sample.served_by = node_named(result.served_by);
    sample.is_reconnect = means_to_resume && result.shook_hands;
    sample.resumed = result.resumed;
    sample.failed = result.outcome != VISIT_DONE || result.status != 200;
    sample.timed_out = result.outcome == VISIT_TIMED_OUT;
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

static bool wait_for_turn(const drill_clients *all, uint64_t due_us) {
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
    const drill_clients_plan *plan = &self->all->plan;
    uint64_t period_us = 2 * 1000000 * plan->size / plan->connections_per_second;
    uint64_t due_us = clock_monotonic_us() + period_us * self->index / plan->size;

    for (size_t pair = self->index; wait_for_turn(self->all, due_us); pair++) {
        if (pair % (CONNECTIONS_PER_SESSION / 2) == 0)
            forget_session(self);
        connect_once(self);
        connect_once(self);
        /* A client that is behind schedule skips the requests that it missed. */
        uint64_t late_us = MAX(clock_monotonic_us(), due_us) - due_us;
        due_us += (late_us / period_us + 1) * period_us;
    }
    return NULL;
}

static bool warm_up(member *self, node_id to, fault *why) {
    visit_result result = visit(self, to, cacheable_path);
    return result.outcome == VISIT_DONE ||
           fault_set(why, "%s failed before the drill: %s", node_name(to), result.why.text);
}

static bool add_member(drill_clients *clients, size_t index, fault *why) {
    member *self = &clients->members[index];
    *self = (member){.all = clients,
                     .index = index,
                     .random = {index},
                     .issued_by = NODE_COUNT,
                     .resume_by = (mechanism)(MECHANISM_TLS13 - index % MECHANISM_COUNT),
                     .client = testbed_visitor(clients->plan.bed, REQUEST_TIMEOUT_MS, why)};
    if (self->client && clients->plan.bed->plan.has_http3) {
        self->resume_by = MECHANISM_TLS13;
        if (!visitor_enable_http3(self->client, why))
            return false;
    }
    return self->client && warm_up(self, NODE_BALANCER, why);
}

static void drill_clients_free(drill_clients *clients) {
    for (member *self = clients->members; self < clients->members + clients->plan.size; self++) {
        forget_session(self);
        visitor_destroy(self->client);
    }
    free(clients);
}

drill_clients *drill_clients_create(const drill_clients_plan *plan, fault *why) {
    drill_clients *clients = memory_zeroed(1, sizeof *clients + plan->size * sizeof(member));
    clients->plan = *plan;
    bool is_ready = true;
    for (size_t i = 0; is_ready && i < plan->size; i++)
        is_ready = add_member(clients, i, why);
    for (node_id id = NODE_PROXY_1; is_ready && id < NODE_SPARE_PROXY; id++)
        is_ready = warm_up(&clients->members[0], id, why);
    if (is_ready)
        return clients;
    drill_clients_free(clients);
    return NULL;
}

void drill_clients_start(drill_clients *clients, timeline *record) {
    clients->record = record;
    for (member *self = clients->members; self < clients->members + clients->plan.size; self++)
        self->thread = thread_start("drill-client", live, self);
}

void drill_clients_stop(drill_clients *clients) {
    clients->is_stopping = true;
    for (size_t i = 0; i < clients->plan.size; i++)
        pthread_join(clients->members[i].thread, NULL);
    drill_clients_free(clients);
}
