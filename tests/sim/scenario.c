#include "tests/sim/scenario.h"

#include "tests/sim/accidents.h"
#include "tests/sim/episodes.h"
#include "tests/sim/promises.h"

enum { FLOOD_STEPS = 120, FLOOD_STEP_WRITES = 100 };

/* Repositories come first, and are picked for faults more often than proxies. */
static sim_node *pick_node(world *farm) {
    size_t last = by_chance(farm, 0.3) ? MIN(2, farm->node_count - 1) : farm->node_count - 1;
    return &farm->nodes[world_random(farm, 0, last)];
}

/* The workload. */

static size_t pick_value_size(world *farm) {
    if (by_chance(farm, 0.95))
        return world_random(farm, 0, 300);
    return world_random(farm, 1000, by_chance(farm, 0.95) ? 5000 : RECORD_VALUE_MAX);
}

static void work(world *farm, void *subject, uint64_t unused) {
    (void)unused;
    scenario *plot = subject;
    if (!plot->is_stormy)
        return;
    sim_node *node = &farm->nodes[world_random(farm, 0, farm->node_count - 1)];
    for (uint64_t count = by_chance(farm, 0.9) ? 1 : world_random(farm, 2, 20);
         count > 0 && is_active(node); count--) {
        size_t key = world_random(farm, 0, WATCHED_KEYS - 1);
        uint64_t kind = world_random(farm, 0, 9);
        if (kind < 2)
            checker_write_unwatched(plot->checks, node, 150, world_random(farm, 10, 5000));
        else if (kind < 3 && by_chance(farm, 0.5))
            promises_read(checker_promises(plot->checks), node);
        else if (kind < 3)
            checker_look_up(node, key, UINT64_MAX);
        else
            checker_write(plot->checks, node, key, pick_value_size(farm), kind < 5);
    }
    if (is_active(node) && by_chance(farm, farm->node_count > 24 ? 0.01 : 0.08))
        promises_revoke(checker_promises(plot->checks), node, by_chance(farm, 0.6));
    world_schedule(farm, world_random(farm, 0, 2 * plot->write_gap_us), work, plot, 0);
}

/* More datagrams than a sender keeps. `detail` holds the node and the steps that are left. */
static void flood(world *farm, void *subject, uint64_t detail) {
    scenario *plot = subject;
    sim_node *node = &farm->nodes[detail % NODES_MAX];
    for (size_t i = 0; i < FLOOD_STEP_WRITES && is_active(node); i++)
        checker_write_unwatched(plot->checks, node, 600, 500);
    if (detail >= NODES_MAX && plot->is_stormy)
        world_schedule(farm, 5 * MS, flood, plot, detail - NODES_MAX);
}

/* Faults. Each is undone by a later event, or when the period of faults ends. */

static void heal_network(world *farm, void *subject, uint64_t unused) {
    (void)unused;
    print_trace(subject, "mend the network, and", farm->nodes);
    memset(farm->cut, 0, farm->node_count * sizeof *farm->cut);
    for (size_t i = 0; i < farm->node_count; i++)
        farm->nodes[i].drops_multicast = false;
}

static void partition(scenario *plot, const sim_node *victim) {
    world *farm = plot->farm;
    bool inside[NODES_MAX] = {0}, is_alone = by_chance(farm, 0.5);
    uint64_t ways = world_random(farm, 1, 4); /* 1: out is cut; 2: in is cut; else both */
    for (size_t i = 0; i < farm->node_count; i++)
        inside[i] = i == victim->index || (!is_alone && by_chance(farm, 0.5));
    for (size_t a = 0; a < farm->node_count; a++)
        for (size_t b = 0; inside[a] && b < farm->node_count; b++)
            if (!inside[b]) {
                farm->cut[a][b] |= ways != 2;
                farm->cut[b][a] |= ways != 1;
            }
    print_trace(plot, is_alone ? "cut off" : "cut off half the farm with", victim);
}

static void change_conditions(world *farm) {
    static const double losses[] = {0, 0, 0.01, 0.05, 0.2, 0.4};
    static const uint64_t delays_us[] = {50, 100, 1000, 20000};
    farm->conditions.loss = losses[world_random(farm, 0, COUNT_OF(losses) - 1)];
    farm->conditions.duplication = by_chance(farm, 0.5) ? 0.1 : 0;
    farm->conditions.delay_us = delays_us[world_random(farm, 0, COUNT_OF(delays_us) - 1)];
    farm->conditions.jitter_us = by_chance(farm, 0.7) ? 4 * farm->conditions.delay_us : 0;
}

static void inject_fault(world *farm, void *subject, uint64_t unused) {
    (void)unused;
    scenario *plot = subject;
    sim_node *victim = pick_node(farm);
    uint64_t lasts_us = world_random(farm, 1, by_chance(farm, 0.5) ? 500 : 12000) * MS;
    uint64_t kind = world_random(farm, 0, 15);
    if (kind > 9) {
        accident_begin(plot, victim, lasts_us);
    } else if (kind < 3 && victim->running) {
        print_trace(plot, kind == 0 ? "stop" : "crash", victim);
        node_stop(victim, kind == 0);
        world_schedule(farm, lasts_us, restart_node, plot, victim->index);
    } else if (kind == 3 && victim->running) {
        print_trace(plot, "pause", victim);
        node_set_paused(victim, true);
        world_schedule(farm, lasts_us, restart_node, plot, victim->index);
    } else if (kind == 4 || kind == 5 || kind == 6) {
        partition(plot, victim);
        world_schedule(farm, lasts_us, heal_network, plot, 0);
    } else if (kind == 7) {
        print_trace(plot, "stop multicast to", victim);
        victim->drops_multicast = true;
    } else if (kind == 8) {
        print_trace(plot, "set the clock of", victim);
        node_set_clock(victim, (int64_t)world_random(farm, 0, 120000) - 60000);
    } else {
        change_conditions(farm);
    }
}

/* `detail` holds the node and the step: 0 adds the new key, 1 takes away the old. */
static void change_key(world *farm, void *subject, uint64_t detail) {
    const scenario *plot = subject;
    sim_node *node = &farm->nodes[detail % NODES_MAX];
    node->keys = (farm_keys){{plot->new_key, plot->old_key}, detail < NODES_MAX ? 2 : 1};
    if (node->running)
        communicator_set_keys(replicator_communicator(node->running->core), &node->keys);
}

/* The schedule of a run. */

/* Most farms are small, as a seed's cost grows with the square of its nodes. */
static size_t pick_node_count(uint64_t seed, random_sequence *random) {
    if (seed % 2000 == 1999)
        return 200;
    if (seed % 500 == 499)
        return 25 + random_below(random, 75);
    return seed % 20 == 19 ? 9 + random_below(random, 16) : 2 + random_below(random, 7);
}

static bool is_episode(uint64_t seed) {
    return seed % 10 == 3;
}

static world *build_farm(uint64_t seed) {
    random_sequence random = {~seed};
    size_t node_count = pick_node_count(seed, &random);
    size_t repository_count = random_below(&random, MIN(node_count, 4));
    if (is_episode(seed))
        repository_count = MAX(repository_count, 1);
    world *farm = world_create(seed, node_count, repository_count, random_chance(&random, 0.3));
    farm->multicast = by_chance(farm, 0.6);
    farm->declares_repositories = repository_count > 0 && by_chance(farm, 0.5);
    bool has_partial_proxies = repository_count > 0 && by_chance(farm, 0.4);
    for (size_t i = 0; i < node_count; i++) {
        sim_node *node = &farm->nodes[i];
        node->seeds[node->seed_count++] = world_random(farm, 0, node_count - 1);
        if (has_partial_proxies && !node->is_repository && by_chance(farm, 0.6))
            node->budget_bytes = world_random(farm, 16, 32) * KIB;
    }
    change_conditions(farm);
    return farm;
}

static void plan_faults(scenario *plot, uint64_t seed, uint64_t storm_us) {
    world *farm = plot->farm;
    for (size_t i = 0; i < farm->node_count; i++)
        world_schedule(farm, world_random(farm, 0, 500 * MS), restart_node, plot, i);
    for (uint64_t count = world_random(farm, 1, 12); count > 0; count--)
        world_schedule(farm, world_random(farm, 0, storm_us), inject_fault, plot, 0);
    world_schedule(farm, 0, work, plot, 0);
    if (seed % 100 == 7)
        world_schedule(farm, storm_us / 2, flood, plot,
                       (uint64_t)FLOOD_STEPS * NODES_MAX + pick_node(farm)->index);
    if (by_chance(farm, 0.15)) {
        plot->old_key = farm->nodes[0].keys.items[0];
        plot->new_key = world_make_key(farm);
        for (size_t i = 0; i < farm->node_count; i++) {
            world_schedule(farm, world_random(farm, 0, storm_us / 2), change_key, plot, i);
            world_schedule(farm, world_random(farm, storm_us / 2 + 1, storm_us), change_key, plot,
                           NODES_MAX + i);
        }
    }
}

static void run_storm(scenario *plot, uint64_t seed) {
    world *farm = plot->farm;
    uint64_t storm_us = world_random(farm, 2000, farm->node_count > 24 ? 6000 : 16000) * MS;
    plot->is_stormy = true;
    plot->write_gap_us = storm_us / world_random(farm, 20, 300);
    plan_faults(plot, seed, storm_us);
    world_run_for(farm, storm_us);

    plot->is_stormy = false;
    farm->conditions = (network_conditions){.delay_us = 100};
    heal_network(farm, plot, 0);
    accidents_end(plot);
    for (size_t i = 0; i < farm->node_count; i++)
        restart_node(farm, plot, i);
}

outcome scenario_run(uint64_t seed, check sabotaged, bool narrates) {
    world *farm = build_farm(seed);
    scenario plot = {.farm = farm, .narrates = narrates};
    plot.checks = checker_create(farm, by_chance(farm, 0.6) || is_episode(seed), sabotaged);
    if (is_episode(seed))
        episode_run(&plot);
    else
        run_storm(&plot, seed);
    uint64_t healed_us = farm->now_us;
    checker_conclude(plot.checks);

    outcome end = {*checker_result(plot.checks), farm->node_count, farm->datagrams_sent,
                   (farm->now_us - healed_us) / MS};
    checker_destroy(plot.checks);
    world_destroy(farm);
    return end;
}
