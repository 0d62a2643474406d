/* What the parts of a scenario share. */
#pragma once

#include "tests/sim/checker.h"

#include <inttypes.h>
#include <stdio.h>

typedef struct scenario {
    world *farm;
    checker *checks;
    bool narrates, is_stormy;
    uint64_t write_gap_us;
    farm_key old_key, new_key;
} scenario;

static inline void print_trace(const scenario *plot, const char *what, const sim_node *node) {
    if (plot->narrates)
        printf("%8" PRIu64 " ms  %s node-%zu\n", plot->farm->now_us / MS, what, node->index);
}

static inline bool by_chance(world *farm, double probability) {
    return random_chance(&farm->random, probability);
}

static inline bool is_active(const sim_node *node) {
    return node->running && !node->is_paused;
}

/* Starts or resumes the node with this index, unless it is running. Its subject is the scenario. */
static inline void restart_node(world *farm, void *subject, uint64_t index) {
    sim_node *node = &farm->nodes[index];
    if (is_active(node))
        return;
    print_trace(subject, node->running ? "resume" : "start", node);
    if (node->running)
        node_set_paused(node, false);
    else
        node_start(node);
}
