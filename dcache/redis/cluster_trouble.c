/* Finds the gravest of what is wrong with Redis, and logs each kind once in an outage. */
#include "base/telemetry/log.h"
#include "dcache/redis/cluster_private.h"

/* Until the slot map is known, a seed that fails matters only if no other is left to try. */
static const redis_connection *failing_connection(const redis_cluster *cluster) {
    const redis_connection *failing = NULL;
    for (size_t i = 0; i < cluster->node_count; i++) {
        const redis_node *node = cluster->nodes[i];
        bool fails = redis_connection_is_failing(&node->connection);
        if (!cluster->has_map && !fails)
            return NULL;
        if (fails && (!cluster->has_map || node->slot_count > 0) &&
            (!failing || node->connection.health == REDIS_REFUSING))
            failing = &node->connection;
    }
    return failing;
}

static size_t served_slot_count(const redis_cluster *cluster) {
    size_t count = 0;
    for (size_t i = 0; i < cluster->node_count; i++)
        count += cluster->nodes[i]->slot_count;
    return count;
}

static bool lacks_replicas(const redis_cluster *cluster, fault *why) {
    for (size_t i = 0; i < cluster->node_count; i++) {
        const redis_replica_wait *wait = cluster->nodes[i]->replica_wait;
        if (!wait || cluster->nodes[i]->slot_count == 0)
            continue;
        if (wait->connection.health == REDIS_REFUSING) {
            *why = wait->connection.trouble;
            return true;
        }
        if (redis_replica_wait_is_short(wait, why))
            return true;
    }
    return false;
}

static bool is_connecting(const redis_cluster *cluster) {
    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->slot_count > 0 &&
            cluster->nodes[i]->connection.health == REDIS_UNTRIED)
            return true;
    return false;
}

static trouble_kind find_trouble(redis_cluster *cluster, fault *why) {
    const redis_connection *failing = failing_connection(cluster);
    if (failing) {
        *why = failing->trouble;
        return failing->health == REDIS_REFUSING ? TROUBLE_LOGIN : TROUBLE_UNREACHABLE;
    }
    for (size_t i = 0; i < cluster->node_count; i++)
        if (redis_connection_is_slow(&cluster->nodes[i]->connection)) {
            fault_set(why, "Redis at %s is slow: it keeps taking longer than farm.lookup_wait",
                      endpoint_format(&location_of(cluster->nodes[i])->name).text);
            return TROUBLE_UNREACHABLE;
        }
    if (!cluster->sentinels && cluster->node_count == 0 && redis_seeds_have_tried(cluster->seeds)) {
        fault_set(why, "Redis is unreachable: %s has no address",
                  redis_seeds_first_host(cluster->seeds));
        return TROUBLE_UNREACHABLE;
    }
    if (cluster->error_until_ms > now_ms(cluster)) {
        *why = cluster->error;
        return TROUBLE_COMMANDS;
    }
    if (cluster->has_map && served_slot_count(cluster) < REDIS_SLOTS) {
        fault_set(why, "Redis Cluster has slots that no node serves");
        return TROUBLE_COMMANDS;
    }
    if (lacks_replicas(cluster, why))
        return TROUBLE_REPLICAS;
    if (cluster->sentinels && redis_sentinels_are_failing(cluster->sentinels, why))
        return cluster->has_map ? TROUBLE_SENTINELS : TROUBLE_UNREACHABLE;
    return is_connecting(cluster) ? cluster->trouble_kind : TROUBLE_NONE;
}

static const char *consequence_of(trouble_kind kind) {
    if (kind == TROUBLE_REPLICAS)
        return "no state write, revocation or purge is confirmed";
    return kind == TROUBLE_SENTINELS ? "a failover may go unnoticed"
                                     : "sessions may take a full handshake";
}

void redis_cluster_update_trouble(redis_cluster *cluster) {
    trouble_kind kind = find_trouble(cluster, &cluster->trouble);
    if (kind == cluster->trouble_kind)
        return;
    if (kind == TROUBLE_NONE)
        log_info("Redis is working again");
    else if (!(cluster->kinds_logged & 1U << kind))
        log_warning("%s; until it mends, %s", cluster->trouble.text, consequence_of(kind));
    cluster->kinds_logged = kind == TROUBLE_NONE ? 0 : cluster->kinds_logged | 1U << kind;
    cluster->trouble_kind = kind;
    task_defer(cluster->changed);
}

const char *redis_cluster_trouble(const redis_cluster *cluster) {
    return cluster->trouble_kind == TROUBLE_NONE ? NULL : cluster->trouble.text;
}
