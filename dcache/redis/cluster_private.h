/* The cluster's state, which its two files share. cluster.c keeps the nodes and routes commands,
 * and cluster_trouble.c says what is wrong. */
#pragma once

#include "dcache/redis/cluster.h"
#include "dcache/redis/replica_wait.h"
#include "dcache/redis/seeds.h"
#include "dcache/redis/sentinels.h"

enum { NODES_MAX = 1024 };

typedef struct redis_node {
    redis_connection connection;
    redis_replica_wait *replica_wait; /* NULL without `farm.redis_replicas` */
    size_t slot_count;
    uint64_t refusing_until_ms, retry_ms, retry_pause_ms;
} redis_node;

typedef enum trouble_kind {
    TROUBLE_NONE,
    TROUBLE_UNREACHABLE, /* or slow */
    TROUBLE_LOGIN,
    TROUBLE_COMMANDS,
    TROUBLE_REPLICAS,
    TROUBLE_SENTINELS, /* while the master that they last named works */
} trouble_kind;

struct redis_cluster {
    redis_connection_owner connection_owner;
    loop_task *changed;
    redis_seeds *seeds;         /* none with Sentinels */
    redis_sentinels *sentinels; /* NULL without them */
    loop_task master_changed;
    uint64_t required_replicas, failover_count;
    redis_node *nodes[NODES_MAX];
    size_t node_count, next_to_ask;
    redis_node *owners[REDIS_SLOTS];

    bool has_map, is_single, is_asking, map_is_suspect;
    uint64_t asked_ms;
    loop_timer check;

    fault error, trouble;
    uint64_t error_until_ms;
    trouble_kind trouble_kind;
    unsigned kinds_logged; /* a bit for each, since all was last well */
};

static inline uint64_t now_ms(const redis_cluster *cluster) {
    return loop_now_ms(cluster->connection_owner.loop);
}

static inline const redis_location *location_of(const redis_node *node) {
    return &node->connection.transport.where;
}

/* Works out the trouble afresh. If its kind has changed, logs that and defers `changed`. */
void redis_cluster_update_trouble(redis_cluster *cluster);
