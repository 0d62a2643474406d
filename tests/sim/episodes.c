#include "tests/sim/episodes.h"

enum { SHORT_KEEP_MS = 5000, SHORT_LIFE_MS = 2000, FAR_WRITES = 30 };

static sim_node *pick_proxy(world *farm) {
    sim_node *node;
    do
        node = &farm->nodes[world_random(farm, 0, farm->node_count - 1)];
    while (node->is_repository);
    return node;
}

static void form(scenario *plot) {
    world *farm = plot->farm;
    for (size_t i = 0; i < farm->node_count; i++)
        restart_node(farm, plot, i);
    if (!world_run_until_formed(farm, 30 * SECOND))
        checker_violate(plot->checks, CHECK_CONVERGENCE, "the farm does not form");
    world_run_for(farm, 2 * SECOND);
}

static void expect_nowhere(scenario *plot, span key, check which, const char *what) {
    world *farm = plot->farm;
    for (const sim_node *node = farm->nodes; node < farm->nodes + farm->node_count; node++)
        if (is_active(node) &&
            table_get(node->running->host.table, key, node_time(node).now_ms, NULL))
            checker_violate(plot->checks, which, "%s is back on %s", what, node->running->name);
}

/* The proxies cannot know how long the value that they replace would live. */
static void replace_before_the_repositories_return(scenario *plot) {
    world *farm = plot->farm;
    size_t key = checker_pick_key(plot->checks, RECORD_STATE);
    key_name name = name_key(key);
    form(plot);
    checker_write(plot->checks, pick_proxy(farm), key, 100, false);
    world_run_for(farm, SECOND);
    for (size_t i = 0; i < farm->node_count; i++) {
        node_stop(&farm->nodes[i], by_chance(farm, 0.5));
        uint64_t after_ms = farm->nodes[i].is_repository ? world_random(farm, 3000, 12000)
                                                         : world_random(farm, 0, 1000);
        world_schedule(farm, after_ms * MS, restart_node, plot, i);
    }
    world_run_for(farm, 2 * SECOND);
    bool deletes = by_chance(farm, 0.5);
    checker_write_briefly(pick_proxy(farm), span_of_key(&name), deletes ? 0 : SHORT_LIFE_MS,
                          SHORT_KEEP_MS);
    world_run_for(farm, 13 * SECOND);
    expect_nowhere(plot, span_of_key(&name), CHECK_RETURN, "a value that was replaced");
}

static void suspend_past_a_lifetime(scenario *plot) {
    world *farm = plot->farm;
    static const char bytes[] = {TABLE_FIRST_STATE + 1, 'k', 'e', 'y'};
    static const char session[] = {TABLE_SESSIONS, 'k', 'e', 'y'};
    span key = span_make(by_chance(farm, 0.5) ? bytes : session, sizeof bytes);
    form(plot);
    checker_write_briefly(pick_proxy(farm), key, 3 * SHORT_LIFE_MS, 0);
    world_run_for(farm, world_random(farm, 0, 500) * MS);
    sim_node *victim = &farm->nodes[world_random(farm, 0, farm->node_count - 1)];
    print_trace(plot, "suspend", victim);
    node_suspend(victim, by_chance(farm, 0.5));
    world_run_for(farm, world_random(farm, 6500, 15000) * MS);
    restart_node(farm, plot, victim->index);
    world_run_for(farm, 2 * SECOND);
    expect_nowhere(plot, key, CHECK_EXPIRY, "a record that has run out");
}

static uint64_t count_repairs(const world *farm) {
    uint64_t count = 0;
    for (size_t i = 0; i < farm->node_count; i++)
        count +=
            communicator_measure(replicator_communicator(farm->nodes[i].running->core)).repairs;
    return count;
}

static void write_from_far_apart(scenario *plot) {
    world *farm = plot->farm;
    farm->conditions = (network_conditions){.delay_us = world_random(farm, 10, 100) * MS};
    form(plot);
    for (size_t i = 0; i < FAR_WRITES; i++) {
        checker_write(plot->checks, pick_proxy(farm),
                      checker_pick_key(plot->checks, RECORD_SESSION), 150, false);
        world_run_for(farm, world_random(farm, 0, 300) * MS);
    }
    if (count_repairs(farm) > 0)
        checker_violate(plot->checks, CHECK_RESENDS, "%" PRIu64 " resends, though nothing was lost",
                        count_repairs(farm));
    farm->conditions = (network_conditions){.delay_us = 100};
}

void episode_run(scenario *plot) {
    static void (*const episodes[])(scenario *) = {replace_before_the_repositories_return,
                                                   suspend_past_a_lifetime, write_from_far_apart};
    plot->farm->conditions =
        (network_conditions){.delay_us = 100, .loss = by_chance(plot->farm, 0.5) ? 0.01 : 0};
    episodes[world_random(plot->farm, 0, COUNT_OF(episodes) - 1)](plot);
}
