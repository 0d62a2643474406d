#include "balancer/balancer.h"

#include "admin/admin.h"
#include "balancer/flow.h"
#include "balancer/http3.h"
#include "balancer/pool_state.h"
#include "balancer/report.h"
#include "balancer/worker.h"
#include "base/core/memory.h"
#include "base/net/socket.h"
#include "base/telemetry/load_meter.h"
#include "base/telemetry/metrics.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/resource.h>

/* For health checks, admin calls and listeners. */
enum { OWN_DESCRIPTORS = 1024 };

#define BACKENDS_PART "backends"

/* One reading of the config file. */
typedef struct balancer_config {
    config *file;
    node_options node;
    admin_options admin;
    balancer_options options;
} balancer_config;

typedef struct balancer {
    const char *config_path;
    balancer_config *current;
    event_loop *loop;
    service *service;
    admin *endpoint;
    admin_phase phase;
    routing shared;
    backend_pool pool;
    balancer_http3 *http3; /* NULL if it is off */
    ARRAY_OF(relay_worker *) workers;
    load_meter load;
    loop_task settled, worker_drained;
    loop_timer next_sample, drain_delay, drain_deadline;
} balancer;

static balancer_config *balancer_config_read(const char *path) {
    balancer_config *read = NEW(balancer_config);
    read->file = config_open(path);
    node_options_load(read->file, &read->node);
    admin_options_load(read->file, &read->admin);
    balancer_options_load(read->file, &read->options);
    return read;
}

static void balancer_config_free(balancer_config *read) {
    config_close(read->file);
    free(read);
}

void balancer_check(config *file) {
    balancer_options options;
    balancer_options_load(file, &options);
}

typedef struct descriptor_budget {
    uint64_t connections;
    size_t pipes_per_worker;
} descriptor_budget;

/* Clients must not take the descriptors that health checks need, or all backends would seem down.
 * A connection and a pipe each take two. */
static descriptor_budget descriptors_divide(uint64_t workers) {
    struct rlimit limit = {.rlim_cur = 1024};
    getrlimit(RLIMIT_NOFILE, &limit);
    uint64_t own = MIN(limit.rlim_cur / 4, OWN_DESCRIPTORS + 8 * workers);
    uint64_t pipes = MIN(limit.rlim_cur / 16 / workers, (uint64_t)FLOW_PIPE_LIMIT);
    return (descriptor_budget){(limit.rlim_cur - own) / 2 - pipes * workers, pipes};
}

static void config_apply(balancer *self) {
    const balancer_options *options = &self->current->options;
    uint64_t room = descriptors_divide(self->workers.count).connections;
    if (room < options->max_connections &&
        config_given(self->current->file, &options->max_connections))
        log_warning("balancer.max_connections is lowered to %" PRIu64
                    "; raise the limit on open files (ulimit -n, LimitNOFILE)",
                    room);
    relay_settings settings = {.proxy_protocol = options->proxy_protocol,
                               .spread = options->spread,
                               .connect_timeout_ms = options->connect_timeout_ms,
                               .idle_timeout_ms = options->idle_timeout_ms,
                               .half_closed_timeout_ms = options->half_closed_timeout_ms,
                               .max_connections = MIN(options->max_connections, room)};
    backend_pool_configure(&self->pool, options, &settings);
    if (self->http3)
        quic_greeter_follow(self->http3->greeter);
}

static bool listens_on(const balancer_options *options, const balancer_listener *listener) {
    for (size_t i = 0; i < options->listen.count; i++)
        if (address_equal(&options->listen.items[i].at, &listener->at) &&
            options->listen.items[i].backend_port == listener->backend_port)
            return true;
    return false;
}

static void check_fixed_keys(const balancer *self, balancer_config *next) {
    const balancer_options *running = &self->current->options;
    bool listens_alike = running->listen.count == next->options.listen.count;
    for (size_t i = 0; i < running->listen.count; i++)
        listens_alike &= listens_on(&next->options, &running->listen.items[i]);
    if (!listens_alike)
        config_fault(
            next->file, &next->options.listen,
            "balancer.listen cannot change in a reload; restart the node instead, or upgrade it");
    if (running->http3 != next->options.http3)
        config_fault(
            next->file, &next->options.http3,
            "balancer.http3 cannot change in a reload; restart the node instead, or upgrade it");
    node_options_check_reload(next->file, &self->current->node, &next->node);
    admin_check_reload(self->endpoint, next->file, &next->admin);
}

static bool balancer_reload(void *context, buffer *refusal) {
    balancer *self = context;
    balancer_config *next = balancer_config_read(self->config_path);
    if (config_ok(next->file))
        check_fixed_keys(self, next);
    if (!config_ok(next->file)) {
        admin_refuse_reload(self->endpoint, next->file);
        buffer_append(refusal, span_of(config_faults(next->file)));
        balancer_config_free(next);
        return false;
    }
    balancer_config *before = self->current;
    self->current = next;
    service_configure(self->service, &next->node);
    admin_reload(self->endpoint, &next->admin);
    config_apply(self);
    balancer_config_free(before);
    log_info("reloaded %s", self->config_path);
    return true;
}

static void on_hangup(void *context) {
    buffer already_logged = {0};
    balancer_reload(context, &already_logged);
    buffer_free(&already_logged);
}

static void balancer_drain(void *context) {
    balancer *self = context;
    service_stopping(self->service);
    if (self->phase == ADMIN_STARTING)
        loop_stop(self->loop);
    if (self->phase == ADMIN_READY)
        timer_set(&self->drain_delay, self->current->options.drain_delay_ms);
    self->phase = ADMIN_DRAINING;
}

/* The node as a whole stays ready, and says so to a check that still reaches this process. */
static void balancer_retire(void *context) {
    balancer *self = context;
    admin_retire(self->endpoint);
    timer_set(&self->drain_delay, 0);
}

static int give_backends(void *context, buffer *state) {
    balancer *self = context;
    backend_pool_update(&self->pool);
    pool_state_save(&self->pool, state);
    return -1;
}

static void inherit_backends(balancer *self) {
    buffer state = {0};
    if (service_inherit(self->service, BACKENDS_PART, &state, NULL) &&
        !pool_state_load(&self->pool, buffer_span(&state)))
        log_warning("the old process's state of the backends cannot be read; starting afresh");
    buffer_free(&state);
    service_add_part(self->service,
                     &(handover_part){BACKENDS_PART, give_backends, .context = self});
}

static void on_drain_delay(loop_timer *drain_delay) {
    balancer *self = CONTAINER_OF(drain_delay, balancer, drain_delay);
    log_info("draining; open connections: %" PRIu64, self->shared.connections);
    timer_set(&self->drain_deadline, self->current->node.drain_timeout_ms);
    for (size_t i = 0; i < self->workers.count; i++)
        relay_worker_drain(self->workers.items[i]);
    if (self->http3) /* the ports are free once the workers have closed their duplicates */
        quic_sockets_close(&self->http3->sockets);
}

static void on_worker_drained(loop_task *worker_drained) {
    balancer *self = CONTAINER_OF(worker_drained, balancer, worker_drained);
    for (size_t i = 0; i < self->workers.count; i++)
        if (!relay_worker_has_drained(self->workers.items[i]))
            return;
    loop_stop(self->loop);
}

static void on_drain_deadline(loop_timer *drain_deadline) {
    balancer *self = CONTAINER_OF(drain_deadline, balancer, drain_deadline);
    log_warning("drain_timeout has passed; connections to reset: %" PRIu64,
                self->shared.connections);
    loop_stop(self->loop);
}

/* Clients that connected before this point have been waiting in the listeners' queues. */
static void on_settled(loop_task *settled) {
    balancer *self = CONTAINER_OF(settled, balancer, settled);
    if (self->phase != ADMIN_STARTING)
        return;
    inherit_backends(self);
    for (size_t i = 0; i < self->workers.count; i++)
        relay_worker_start(self->workers.items[i]);
    self->phase = ADMIN_READY;
    service_ready(self->service);
    log_info("balancer %s is ready, with %zu of %zu backends up", self->current->node.name,
             self->pool.plan.count, self->pool.count);
}

static void on_sample(loop_timer *next_sample) {
    balancer *self = CONTAINER_OF(next_sample, balancer, next_sample);
    uint64_t busy_us = 0;
    for (size_t i = 0; i < self->workers.count; i++)
        busy_us += relay_worker_busy_us(self->workers.items[i]);
    load_meter_sample(&self->load, busy_us / MAX(self->workers.count, 1), loop_now_us(self->loop));
    timer_set(next_sample, LOAD_METER_PERIOD_MS);
}

static admin_health balancer_health(void *context) {
    const balancer *self = context;
    return (admin_health){self->phase, self->load.share};
}

static bool workers_listen(const balancer *self, const balancer_listener *listener, fault *why) {
    socket_group sockets;
    if (!socket_listen_shared(&listener->at, self->workers.count, &sockets, why))
        return false;
    for (size_t i = 0; i < sockets.count; i++)
        relay_worker_listen(self->workers.items[i % self->workers.count], listener,
                            sockets.items[i]);
    free(sockets.items);
    log_info("balancer: listening on %s", address_format(&listener->at).text);
    return true;
}

static bool workers_create(balancer *self, fault *why) {
    const balancer_options *options = &self->current->options;
    size_t count = self->current->node.workers;
    self->workers.items = memory_zeroed(count, sizeof(relay_worker *));
    while (self->workers.count < count)
        self->workers.items[self->workers.count++] = relay_worker_create(
            &self->shared, descriptors_divide(count).pipes_per_worker, &self->worker_drained);
    for (size_t i = 0; i < options->listen.count; i++)
        if (!workers_listen(self, &options->listen.items[i], why))
            return false;
    return true;
}

static bool http3_open(balancer *self, fault *why) {
    const balancer_options *options = &self->current->options;
    size_t count = self->workers.count;
    self->http3 = balancer_http3_open(self->loop, self->service, &self->pool, options, count, why);
    if (!self->http3)
        return false;
    quic_relay_plan plan = {&self->shared, &self->http3->targets, options, &self->http3->sockets,
                            .workers = count};
    for (; plan.worker < count; plan.worker++)
        if (!relay_worker_add_quic(self->workers.items[plan.worker], &plan, why))
            return false;
    return true;
}

static bool balancer_start(balancer *self, fault *why) {
    const node_options *node = &self->current->node;
    admin_role role = {.role = "balancer",
                       .node_name = node->name,
                       .metric_groups = METRICS_BALANCER,
                       .service = self->service,
                       .health = balancer_health,
                       .drain = balancer_drain,
                       .reload = balancer_reload,
                       .context = self};
    if (!workers_create(self, why) || (self->current->options.http3 && !http3_open(self, why)))
        return false;
    self->endpoint = admin_open(self->loop, &self->current->admin, &role, why);
    if (!self->endpoint || !service_drop_privileges(node, why))
        return false;
    balancer_report_add(self->endpoint, &self->pool);
    if (self->http3)
        balancer_report_add_http3(self->endpoint, self->http3);
    config_apply(self);
    on_sample(&self->next_sample);
    return true;
}

static balancer *balancer_create(const char *config_path, balancer_config *read) {
    balancer *self = NEW(balancer);
    self->config_path = config_path;
    self->current = read;
    self->loop = loop_create();
    task_init(&self->settled, self->loop, on_settled);
    task_init(&self->worker_drained, self->loop, on_worker_drained);
    timer_init(&self->next_sample, self->loop, on_sample);
    timer_init(&self->drain_delay, self->loop, on_drain_delay);
    timer_init(&self->drain_deadline, self->loop, on_drain_deadline);
    routing_init(&self->shared);
    backend_pool_open(&self->pool, &self->shared, &self->settled);
    return self;
}

static void balancer_destroy(balancer *self) {
    service_finish_upgrade(self->service);
    admin_finish_calls(self->endpoint);
    admin_close(self->endpoint);
    for (size_t i = 0; i < self->workers.count; i++)
        relay_worker_destroy(self->workers.items[i]);
    free(self->workers.items);
    balancer_http3_close(self->http3);
    backend_pool_close(&self->pool);
    routing_free(&self->shared);
    service_end(self->service);
    loop_destroy(self->loop);
    balancer_config_free(self->current);
    free(self);
}

exit_status balancer_run(const char *config_path) {
    service_prepare();
    balancer_config *read = balancer_config_read(config_path);
    if (!config_ok(read->file)) {
        fputs(config_faults(read->file), stderr);
        balancer_config_free(read);
        return EXIT_USAGE;
    }
    balancer *self = balancer_create(config_path, read);
    service_hooks hooks = {.role = "balancer",
                           .reload = on_hangup,
                           .stop = balancer_drain,
                           .retire = balancer_retire,
                           .context = self};
    self->service = service_begin(self->loop, &read->node, &hooks);
    fault why;
    bool has_started = balancer_start(self, &why);
    if (has_started)
        loop_run(self->loop);
    else
        service_fail(self->service, &why);
    balancer_destroy(self);
    return has_started ? EXIT_DONE : EXIT_FAILED;
}
