/* A whole farm in one thread: real tables, replicators and communicators, on a network, clocks and
 * disks that are made up. Everything that happens follows from one seed. */
#pragma once

#include "base/core/list.h"
#include "base/core/random.h"
#include "dcache/replication/replicator.h"

enum { NODES_MAX = 256 };

#define MS ((uint64_t)1000) /* the world counts microseconds */
#define SECOND (1000 * MS)

typedef struct world world;
typedef struct sim_node sim_node;
typedef struct packet packet;

/* One run of a node: from a start to the next crash. */
typedef struct process {
    tier_host host;
    sim_node *node;
    replicator *core; /* NULL once it has ended */
    uint32_t writer;  /* its place in the world's list, from 1 */
    char name[16];
    uint64_t latest_clock; /* that it has merged */
    void *notes;           /* the watcher's */
} process;

struct sim_node {
    world *farm;
    size_t index;
    size_t place, name_number; /* both `index` at first; a place is an address */
    address at;
    bool is_repository;
    size_t budget_bytes;
    farm_keys keys;
    size_t seeds[3], seed_count; /* places that it joins through */

    process *running; /* NULL while it is down */
    bool is_paused;
    bool drops_multicast; /* to multicast */
    bool disk_is_full;
    int64_t wall_skew_ms;
    uint64_t clock_set_us;

    bool is_suspended, wall_stands_still;
    uint64_t suspended_us, lost_ms; /* since when, and for how long in all before that */

    bool has_snapshot;
    uint64_t snapshot_id, snapshot_counters[LANE_COUNT];

    struct queued *queue; /* a ring: its socket's receive buffer */
    size_t queue_start, queue_count;
    uint64_t wake_us, busy_until_us;
};

typedef struct network_conditions {
    double loss, duplication;
    uint64_t delay_us, jitter_us; /* jitter reorders */
} network_conditions;

/* Whoever runs an experiment. Any function may be NULL. */
typedef struct watcher {
    void (*started)(process *proc); /* before it first runs */
    void (*ran)(process *proc);
    void (*answered)(process *proc, tier_ticket ticket, tier_answer answer);
    void (*confirmed)(process *proc, tier_ticket ticket, uint64_t member_id);
    void (*reported)(process *proc, tier_ticket ticket, const farm_member *who);
    void (*sent)(const sim_node *sender, span datagram);
    void (*merged)(process *proc, const record *item);
    void (*delivered)(process *proc, const member *from, span batch);
    void (*missed)(process *proc, const member *from);
    void (*forgot)(process *proc, const member *who);
    void (*heard)(process *proc, const farm_broadcast *message);
} watcher;

typedef void world_action(world *farm, void *subject, uint64_t detail);

struct world {
    /* Set these before the first node starts. */
    bool multicast;
    bool uses_redis; /* so that peers may evict state */
    bool declares_repositories;
    bool spreads_clocks, drops_tombstones; /* each switches a mechanism of the tables off */
    size_t queue_capacity;
    uint64_t receive_cost_us; /* of a node's time, for each datagram */
    unsigned safeguards_off;
    watcher watch;
    void *context; /* the watcher's */

    /* These may change at any time. */
    network_conditions conditions;
    bool refuses_streams;
    bool (*cut)[NODES_MAX]; /* [from][to] */

    random_sequence random;
    uint64_t now_us;
    sim_node nodes[NODES_MAX];
    size_t node_count, place_count;
    sim_node *holders[NODES_MAX]; /* by place */
    bool has_had_farewell;
    ARRAY_OF(process *) processes;

    uint64_t datagrams_sent, datagrams_arrived, datagrams_overflowed, stream_bytes;
    size_t largest_stream_queue;

    ARRAY_OF(struct event) events; /* a heap */
    size_t event_capacity;
    uint64_t events_made;
    list pipes;
};

/* The first `repository_count` nodes are repositories. Each joins through the first node. */
world *world_create(uint64_t seed, size_t node_count, size_t repository_count, bool ipv6);
void world_destroy(world *farm);

void world_schedule(world *farm, uint64_t delay_us, world_action *action, void *subject,
                    uint64_t detail);
void world_run_for(world *farm, uint64_t duration_us);

/* Runs until every node is ready and sees all the others alive. False if that takes too long. */
MUST_USE bool world_run_until_formed(world *farm, uint64_t limit_us);
bool world_is_formed(const world *farm);

/* From `least` to `most`. */
uint64_t world_random(world *farm, uint64_t least, uint64_t most);
farm_key world_make_key(world *farm);

/* Both are NULL where nobody has that address. */
sim_node *world_find_node(const world *farm, const address *at);
sim_node *world_node_at(const world *farm, size_t place);

/* Gives a node that is down another address. */
void node_move(sim_node *node, size_t place);

void node_start(sim_node *node);

/* With `is_orderly`, an orderly stop; else a crash. */
void node_stop(sim_node *node, bool is_orderly);
void node_set_paused(sim_node *node, bool is_paused);

/* A pause that its steady clock does not count, and with `wall_stands_still` nor does its time of
 * day. Nothing reaches it until node_set_paused ends this. */
void node_suspend(sim_node *node, bool wall_stands_still);

void node_set_clock(sim_node *node, int64_t skew_ms);

/* Whether it is, and has been for a while. */
bool node_clock_is_right(const sim_node *node);

/* Has it run soon. Call this after giving its replicator something to do. */
void node_wake(sim_node *node);

/* Its own clocks. */
table_time node_time(const sim_node *node);

/* Writes to its table and to the farm. With `ttl_ms` 0, deletes. False if the table refused. */
bool node_write(sim_node *node, span key, span value, uint64_t ttl_ms, tier_ticket ticket,
                record *written);

#define SIM_FOREVER_MS RECORD_DAY_MS
