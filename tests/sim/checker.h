/* Watches a world, simulates its repositories' disks, and checks the farm's guarantees. */
#pragma once

#include "base/core/fault.h"
#include "tests/sim/world.h"

typedef enum check {
    CHECK_NONE,
    CHECK_ORDER,        /* each sender's writes come in order, once, with no unreported gap */
    CHECK_SURVIVAL,     /* an acknowledged write lasts while a node that acknowledged it does */
    CHECK_DELETION,     /* a delete never comes back */
    CHECK_CONVERGENCE,  /* once the network heals, all agree */
    CHECK_BOUNDS,       /* every queue stays bounded */
    CHECK_CONFIRMATION, /* a confirmed order holds on every node that was not named as pending */
    CHECK_EPOCH,   /* and if it revoked all, it ends every earlier session whatever the clocks */
    CHECK_ABSENCE, /* with a declared second tier, an acknowledged record never reads as absent */
    CHECK_NONCE,   /* no nonce repeats under one key */
    CHECK_RECENCY, /* of two writes under right clocks, the later has the later version */
    CHECK_RETURN,  /* a late repository brings back no value that was replaced */
    CHECK_EXPIRY,  /* a suspended host brings back no record that has run out */
    CHECK_RESENDS, /* nothing is sent twice on a path that loses nothing */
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

typedef struct key_name {
    char bytes[2];
} key_name;

key_name name_key(size_t key);

static inline span span_of_key(const key_name *name) {
    return span_make(name->bytes, sizeof name->bytes);
}

/* Becomes the world's watcher. Unless `sabotaged` is CHECK_NONE, it switches off the mechanism that
 * this check guards. Destroy it before the world. */
checker *checker_create(world *farm, bool has_disks, check sabotaged);
void checker_destroy(checker *checks);

struct promises *checker_promises(const checker *checks);

/* Only the first violation is kept. */
void checker_violate(checker *checks, check which, const char *format, ...) PRINTF_LIKE(3, 4);

size_t checker_pick_key(checker *checks, record_class kind);

/* Both do nothing to a node with no disk. Restore a node that is down; `empties` takes no backup.
 */
void checker_back_up_disk(checker *checks, const sim_node *node);
void checker_restore_disk(checker *checks, const sim_node *node, bool empties);

/* Has a running node write a watched key, or delete it. */
void checker_write(checker *checks, sim_node *node, size_t key, size_t value_size, bool deletes);

/* Has it write a session that nobody watches but for its order. */
void checker_write_unwatched(checker *checks, sim_node *node, size_t value_size, uint64_t ttl_ms);

/* Has it write an empty record that lasts, under a key that is not watched. */
void checker_write_mark(sim_node *node, span key);

/* Has it write a record that soon runs out or, with `ttl_ms` 0, a tombstone that is kept for
 * `keep_ms`. Nobody waits for it. */
void checker_write_briefly(sim_node *node, span key, uint64_t ttl_ms, uint64_t keep_ms);

/* Has it look a watched key up, if it lacks it. */
void checker_look_up(sim_node *node, size_t key, tier_ticket ticket);

/* For a world that has healed and in which every node runs: waits for all to agree, and checks what
 * they agree on. */
void checker_conclude(checker *checks);

const check_result *checker_result(const checker *checks);
