/* Watches a world, simulates its repositories' disks, and checks the farm's guarantees. */
#pragma once

#include "base/core/fault.h"
#include "tests/sim/world.h"

typedef enum check {
    CHECK_NONE,
    CHECK_ORDER,       /* each sender's writes come in order, once, with no unreported gap */
    CHECK_SURVIVAL,    /* an acknowledged write lasts while a node that acknowledged it does */
    CHECK_DELETION,    /* a delete never comes back */
    CHECK_CONVERGENCE, /* once the network heals, all agree */
    CHECK_BOUNDS,      /* every queue stays bounded */
    CHECK_COUNT,
} check;

extern const char *const check_names[CHECK_COUNT];

typedef struct check_result {
    check failed; /* the first that did */
    fault why;
    fault last_to_heal; /* the last thing that stood in the way of agreement */
} check_result;

typedef struct checker checker;

/* The guarantees are checked on this many keys, of every class. */
enum { WATCHED_KEYS = 96 };

/* Becomes the world's watcher. Unless `sabotaged` is CHECK_NONE, it switches off the mechanism that
 * this check guards. Destroy it before the world. */
checker *checker_create(world *farm, bool has_disks, check sabotaged);
void checker_destroy(checker *checks);

/* Has a running node write a watched key, or delete it. */
void checker_write(checker *checks, sim_node *node, size_t key, size_t value_size, bool deletes);

/* Has it write a session that nobody watches but for its order. */
void checker_write_unwatched(checker *checks, sim_node *node, size_t value_size, uint64_t ttl_ms);

/* Has it look a watched key up, if it lacks it. */
void checker_look_up(sim_node *node, size_t key);

/* For a world that has healed and in which every node runs: waits for all to agree, and checks what
 * they agree on. */
void checker_conclude(checker *checks);

const check_result *checker_result(const checker *checks);
