#include "balancer/report.h"

#include "base/core/json.h"
#include "base/telemetry/metrics.h"

/* How a backend stands in the plan; all zero if it is no member. */
static plan_member standing_of(const backend_pool *pool, const backend *server) {
    const plan_member *member = bucket_plan_find(&pool->plan, server->target->id);
    return member ? *member : (plan_member){0};
}

static json_t *backend_describe(const backend_pool *pool, const backend *server) {
    plan_member standing = standing_of(pool, server);
    json_t *entry =
        json_pack("{ss ss si si sI}", "address", address_format(&server->target->at).text, "state",
                  backend_state_name(server->health.state), "buckets", (int)standing.held, "share",
                  (int)standing.share, "connections", (json_int_t)server->target->active);
    if (server->health.state != BACKEND_UP)
        json_object_set_new(entry, "since", json_integer(server->state_since_s));
    if (server->check.brief)
        json_object_set(entry, "summary", server->check.brief);
    if (server->row) {
        endpoint_text name = endpoint_format(&server->row->address);
        member_set_text(entry, "name", name.text);
        member_set_number(entry, "weight", server->row->weight);
    }
    if (standing.id != BACKEND_NONE) {
        bool is_tracking = standing.slope.phase == RAMP_TRACKING;
        member_set_text(entry, "phase", is_tracking ? "tracking" : "slow_start");
        json_object_set_new(entry, "load", json_real(server->load));
    } else if (server->problem.text[0]) {
        member_set_text(entry, "problem", server->problem.text);
    }
    return entry;
}

static json_t *owner_place(const backend_pool *pool, size_t bucket) {
    for (size_t i = 0; i < pool->count; i++)
        if (pool->backends[i]->target->id == pool->plan.owners[bucket])
            return json_integer((json_int_t)i);
    return json_null();
}

static json_t *backends_describe(backend_pool *pool) {
    backend_pool_update(pool);
    json_t *backends = json_array();
    for (size_t i = 0; i < pool->count; i++)
        json_array_append_new(backends, backend_describe(pool, pool->backends[i]));
    return backends;
}

/* Its clients get what its backends give, so their verdict as a whole is its own. */
static void assess(void *context, node_summary *summary) {
    backend_pool *pool = context;
    json_t *backends = backends_describe(pool);
    node_summary farm = summary_of_farm(backends, backend_state_name(BACKEND_UP));
    json_decref(backends);
    if (pool->plan.count == 0)
        summary_add_problem(summary, VERDICT_FAILING, 0,
                            "no backend is up, so every connection is closed at once");
    else if (farm.verdict == VERDICT_FAILING && farm.failed_per_s > 0)
        summary_add_problem(summary, VERDICT_FAILING, 0, "%.0f%% of the backends' requests fail",
                            100 * farm.failed_per_s / MAX(farm.requests_per_s, farm.failed_per_s));
    for (size_t i = 0; i < farm.problem_count; i++)
        farm.problems[i].verdict = MIN(farm.problems[i].verdict, farm.verdict);
    summary_merge_problems(summary, &farm);
    if (pool->shared->connections >= pool->settings.max_connections)
        summary_add_problem(summary, VERDICT_DEGRADED, 0,
                            "new clients are turned away: balancer.max_connections is reached");
}

static void status_add(void *context, json_t *status) {
    backend_pool *pool = context;
    json_t *backends = backends_describe(pool), *bucket_map = json_array();
    json_object_set_new(status, "farm_summary",
                        summary_of_farm_report(backends, backend_state_name(BACKEND_UP)));
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        json_array_append_new(bucket_map, owner_place(pool, bucket));
    member_set_number(status, "connections", pool->shared->connections);
    json_object_set_new(status, "backends", backends);
    json_object_set_new(status, "bucket_map", bucket_map);
}

typedef enum backend_figure { UP, BUCKETS, SHARE, LOAD, ACTIVE, TOTAL, FAILURES } backend_figure;

static const struct {
    const char *name;
    metric_kind kind;
    const char *help;
} families[] = {
    [UP] = {"tlsfarm_balancer_backend_up", METRIC_KIND_GAUGE,
            "1 while the backend takes new connections."},
    [BUCKETS] = {"tlsfarm_balancer_backend_buckets", METRIC_KIND_GAUGE,
                 "Buckets that the backend owns, of 256."},
    [SHARE] = {"tlsfarm_balancer_backend_share_buckets", METRIC_KIND_GAUGE,
               "Buckets that the backend's weight entitles it to."},
    [LOAD] = {"tlsfarm_balancer_backend_load_ratio", METRIC_KIND_GAUGE,
              "The load that the backend last reported; 0 unless it is up."},
    [ACTIVE] = {"tlsfarm_balancer_backend_open_connections", METRIC_KIND_GAUGE,
                "Connections open to the backend."},
    [TOTAL] = {"tlsfarm_balancer_backend_connections_total", METRIC_KIND_COUNTER,
               "Connections made to the backend."},
    [FAILURES] = {"tlsfarm_balancer_backend_connect_failures_total", METRIC_KIND_COUNTER,
                  "Connects to the backend that failed."},
};

static double figure_of(const backend_pool *pool, const backend *server, backend_figure figure) {
    plan_member standing = standing_of(pool, server);
    bool is_member = standing.id != BACKEND_NONE;
    const double figures[] = {
        [UP] = is_member,
        [BUCKETS] = standing.held,
        [SHARE] = standing.share,
        [LOAD] = is_member ? server->load : 0,
        [ACTIVE] = (double)server->target->active,
        [TOTAL] = (double)server->target->connections,
        [FAILURES] = (double)server->target->connect_failures,
    };
    return figures[figure];
}

static void metrics_add(void *context, buffer *out) {
    backend_pool *pool = context;
    backend_pool_update(pool);
    metrics_write_gauge(out, "tlsfarm_balancer_live_backends", "Backends that take connections.",
                        (double)pool->plan.count);
    metrics_write_gauge(out, "tlsfarm_balancer_open_connections", "Client connections open.",
                        (double)pool->shared->connections);
    metrics_write_gauge(out, "tlsfarm_balancer_max_connections",
                        "The limit on client connections that is in force.",
                        (double)pool->settings.max_connections);
    for (backend_figure figure = 0; figure < COUNT_OF(families); figure++) {
        const char *name = families[figure].name;
        metrics_write_family(out, name, families[figure].kind, families[figure].help);
        for (size_t i = 0; i < pool->count; i++) {
            const backend *server = pool->backends[i];
            metrics_write_sample(out, name, "backend", address_format(&server->target->at).text,
                                 figure_of(pool, server, figure));
        }
    }
}

void balancer_report_add(admin *server, backend_pool *pool) {
    admin_add_reporter(server, &(admin_reporter){status_add, metrics_add, pool});
    admin_add_assessor(server, assess, pool);
}

static void http3_status_add(void *context, json_t *status) {
    const balancer_http3 *http3 = context;
    for (size_t i = 0; i < http3->pool->count; i++) {
        quic_backend_state state = quic_greeter_state_of(http3->greeter, http3->pool->backends[i]);
        json_t *entry = json_array_get(json_object_get(status, "backends"), i);
        member_set_text(entry, "http3", state.is_accepting ? "up" : "down");
        member_set_number(entry, "http3_connections", state.flows);
    }
    member_set_number(status, "http3_connections", http3->targets.flows);
}

static void http3_metrics_add(void *context, buffer *out) {
    static const char *const names[] = {"tlsfarm_balancer_backend_quic_up",
                                        "tlsfarm_balancer_backend_quic_open_connections"};
    static const char *const helps[] = {"1 while the backend answers on UDP and accepts HTTP/3.",
                                        "Connection IDs in use with the backend."};
    const balancer_http3 *http3 = context;
    metrics_write_gauge(out, "tlsfarm_balancer_quic_open_connections",
                        "Connection IDs in use: one for each HTTP/3 connection, or two for a "
                        "moment when it changes its ID.",
                        (double)http3->targets.flows);
    for (size_t family = 0; family < COUNT_OF(names); family++) {
        metrics_write_family(out, names[family], METRIC_KIND_GAUGE, helps[family]);
        for (size_t i = 0; i < http3->pool->count; i++) {
            const backend *server = http3->pool->backends[i];
            quic_backend_state state = quic_greeter_state_of(http3->greeter, server);
            const double figures[] = {state.is_accepting, (double)state.flows};
            metrics_write_sample(out, names[family], "backend",
                                 address_format(&server->target->at).text, figures[family]);
        }
    }
}

void balancer_report_add_http3(admin *server, balancer_http3 *http3) {
    admin_add_reporter(server, &(admin_reporter){http3_status_add, http3_metrics_add, http3});
}
