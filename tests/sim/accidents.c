#include "tests/sim/accidents.h"

#include "communicator/core.h"

enum { CHURN_STEPS = 20, SNAPSHOT_AGE_MS = 1500 };

#define SMALL_BUDGET_BYTES (16 * KIB)

typedef void accident(scenario *plot, sim_node *victim, uint64_t lasts_us);

static void stop_if_running(sim_node *node, bool is_orderly) {
    if (node->running)
        node_stop(node, is_orderly);
}

static void stop_for_a_while(world *farm, void *subject, uint64_t index) {
    const scenario *plot = subject;
    if (!plot->is_stormy)
        return;
    print_trace(plot, "stop", &farm->nodes[index]);
    stop_if_running(&farm->nodes[index], by_chance(farm, 0.7));
    world_schedule(farm, world_random(farm, 500, 6000) * MS, restart_node, subject, index);
}

static void restart_whole_farm(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    (void)victim, (void)lasts_us;
    for (size_t i = 0; i < plot->farm->node_count; i++)
        world_schedule(plot->farm, world_random(plot->farm, 0, 500) * MS, stop_for_a_while, plot,
                       i);
}

/* The other node may have another role. */
static void swap_places(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    world *farm = plot->farm;
    sim_node *other = &farm->nodes[world_random(farm, 0, farm->node_count - 1)];
    print_trace(plot, "swap the address, and perhaps the name, of", victim);
    print_trace(plot, "with", other);
    stop_if_running(victim, by_chance(farm, 0.5));
    stop_if_running(other, by_chance(farm, 0.5));
    size_t place = victim->place, name = victim->name_number;
    node_move(victim, other->place);
    node_move(other, place);
    if (by_chance(farm, 0.5)) {
        victim->name_number = other->name_number;
        other->name_number = name;
    }
    world_schedule(farm, lasts_us, restart_node, plot, victim->index);
    world_schedule(farm, world_random(farm, 0, lasts_us), restart_node, plot, other->index);
}

/* Replaces a proxy by one with a new name and address. Everyone joins through the first address. */
static void replace_proxy(world *farm, void *subject, uint64_t steps_left) {
    const scenario *plot = subject;
    sim_node *node = &farm->nodes[world_random(farm, 0, farm->node_count - 1)];
    if (!plot->is_stormy || farm->place_count == NODES_MAX)
        return;
    if (is_active(node) && !node->is_repository && node->place != 0) {
        print_trace(plot, "replace", node);
        node_stop(node, true);
        node->name_number = farm->place_count;
        node_move(node, farm->place_count++);
        node_start(node);
    }
    if (steps_left > 0)
        world_schedule(farm, world_random(farm, 50, 600) * MS, replace_proxy, subject,
                       steps_left - 1);
}

static void churn(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    (void)victim, (void)lasts_us;
    replace_proxy(plot->farm, plot, CHURN_STEPS);
}

static void correct_clock(world *farm, void *subject, uint64_t index) {
    print_trace(subject, "correct the clock of", &farm->nodes[index]);
    node_set_clock(&farm->nodes[index], 0);
}

static void set_clock_days_off(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    print_trace(plot, "set days off the clock of", victim);
    int64_t most_ms = 3 * (int64_t)RECORD_DAY_MS;
    node_set_clock(victim, (int64_t)world_random(plot->farm, 0, 2 * (uint64_t)most_ms) - most_ms);
    world_schedule(plot->farm, lasts_us, correct_clock, plot, victim->index);
}

static void suspend(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    if (!is_active(victim))
        return;
    print_trace(plot, "suspend", victim);
    node_suspend(victim, by_chance(plot->farm, 0.5));
    world_schedule(plot->farm, lasts_us, restart_node, plot, victim->index);
    world_schedule(plot->farm, lasts_us + 2 * SECOND, correct_clock, plot, victim->index);
}

/* What sets a clone or a restored host apart from a suspended one: its original has gone on to use
 * the counters that come next. */
static void restore_snapshot(world *farm, void *subject, uint64_t index) {
    scenario *plot = subject;
    sim_node *node = &farm->nodes[index];
    if (!plot->is_stormy || !is_active(node) || node->running->host.id != node->snapshot_id)
        return;
    print_trace(plot, "restore from its snapshot", node);
    memcpy(replicator_communicator(node->running->core)->counters, node->snapshot_counters,
           sizeof node->snapshot_counters);
    suspend(plot, node, SNAPSHOT_AGE_MS * MS);
}

static void take_snapshot(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    (void)lasts_us;
    if (!is_active(victim))
        return;
    victim->has_snapshot = true;
    victim->snapshot_id = victim->running->host.id;
    memcpy(victim->snapshot_counters, replicator_communicator(victim->running->core)->counters,
           sizeof victim->snapshot_counters);
    world_schedule(plot->farm, SNAPSHOT_AGE_MS * MS, restore_snapshot, plot, victim->index);
}

static void restore_backup(world *farm, void *subject, uint64_t index) {
    const scenario *plot = subject;
    if (!plot->is_stormy)
        return;
    print_trace(plot, "restore the disk of", &farm->nodes[index]);
    stop_if_running(&farm->nodes[index], false);
    checker_restore_disk(plot->checks, &farm->nodes[index], false);
    node_start(&farm->nodes[index]);
}

static void take_backup(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    checker_back_up_disk(plot->checks, victim);
    world_schedule(plot->farm, lasts_us, restore_backup, plot, victim->index);
}

static void replace_by_small_repository(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    (void)lasts_us;
    if (!victim->is_repository)
        return;
    print_trace(plot, "replace by one that is too small", victim);
    stop_if_running(victim, true);
    checker_restore_disk(plot->checks, victim, true);
    victim->budget_bytes = SMALL_BUDGET_BYTES;
    node_start(victim);
}

static void free_disk(world *farm, void *subject, uint64_t index) {
    (void)subject;
    farm->nodes[index].disk_is_full = false;
}

static void fill_disk(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    print_trace(plot, "fill the disk of", victim);
    victim->disk_is_full = true;
    world_schedule(plot->farm, lasts_us, free_disk, plot, victim->index);
}

static void move_far_apart(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    (void)lasts_us;
    print_trace(plot, "move far from all the others, as they do too,", victim);
    network_conditions *conditions = &plot->farm->conditions;
    conditions->delay_us = world_random(plot->farm, 20, 90) * MS;
    conditions->jitter_us = conditions->delay_us / 9;
}

void accident_begin(scenario *plot, sim_node *victim, uint64_t lasts_us) {
    static accident *const accidents[] = {restart_whole_farm,
                                          swap_places,
                                          churn,
                                          set_clock_days_off,
                                          suspend,
                                          take_snapshot,
                                          take_backup,
                                          replace_by_small_repository,
                                          fill_disk,
                                          move_far_apart};
    accidents[world_random(plot->farm, 0, COUNT_OF(accidents) - 1)](plot, victim, lasts_us);
}

void accidents_end(scenario *plot) {
    world *farm = plot->farm;
    for (sim_node *node = farm->nodes; node < farm->nodes + farm->node_count; node++) {
        node_set_clock(node, 0);
        node->disk_is_full = false;
        if (node->is_repository && node->budget_bytes == SMALL_BUDGET_BYTES) {
            stop_if_running(node, true);
            node->budget_bytes = GIB;
        }
    }
}
