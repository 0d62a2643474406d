#include "dcache/redis/cluster.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "dcache/redis/cluster_private.h"

enum {

    REDIRECTS_MAX = 5,
    CHECK_MS = 250,
    MAP_AGE_MS = 5000, /* between routine readings of the slot map */
    MAP_PAUSE_MS = 100,
    ERROR_MEMORY_MS = 2000,
    RETRY_PAUSE_LEAST_MS = 100,
    RETRY_PAUSE_MOST_MS = 1600,
    REFUSAL_MEMORY_MS = 3 * RETRY_PAUSE_MOST_MS,
};

METRIC_COUNTER(commands, METRICS_PROXY, "tlsfarm_redis_commands_total", "Commands sent to Redis.");
METRIC_COUNTER(failures, METRICS_PROXY, "tlsfarm_redis_failures_total",
               "Redis commands that could not be sent, got no reply or were refused.");
METRIC_COUNTER(redirects, METRICS_PROXY, "tlsfarm_redis_redirects_total",
               "MOVED and ASK replies that were followed.");

static redis_cluster *cluster_of(const redis_connection *connection) {
    return CONTAINER_OF(connection->owner, redis_cluster, connection_owner);
}

static bool is_seed(const redis_cluster *cluster, const redis_node *node) {
    return redis_seeds_have(cluster->seeds, location_of(node));
}

static void rename_node(redis_node *node, const endpoint *name) {
    node->connection.transport.where.name = *name;
    if (node->replica_wait)
        node->replica_wait->connection.transport.where.name = *name;
}

/* NULL if there are too many. A name in the config goes before one that a server announces. */
static redis_node *node_at(redis_cluster *cluster, const redis_location *where) {
    for (size_t i = 0; i < cluster->node_count; i++) {
        redis_node *node = cluster->nodes[i];
        if (!redis_location_equal(location_of(node), where))
            continue;
        if (redis_location_has_name(where) && !is_seed(cluster, node))
            rename_node(node, &where->name);
        return node;
    }
    if (cluster->node_count == NODES_MAX)
        return NULL;
    redis_node *node = cluster->nodes[cluster->node_count++] = NEW(redis_node);
    redis_connection_open(&node->connection, &cluster->connection_owner, where, node);
    if (cluster->required_replicas > 0)
        node->replica_wait = redis_replica_wait_open(&cluster->connection_owner, where, node,
                                                     cluster->required_replicas);
    return node;
}

static void node_free(redis_node *node) {
    redis_connection_close(&node->connection);
    if (node->replica_wait)
        redis_replica_wait_close(node->replica_wait);
    free(node);
}

static redis_connection *connection_for(redis_node *node, bool awaits_replicas) {
    return awaits_replicas && node->replica_wait ? &node->replica_wait->connection
                                                 : &node->connection;
}

/* A node that loses its last slot is taken to have been replaced. */
static void assign_slots(redis_cluster *cluster, size_t first, size_t last, redis_node *node) {
    for (size_t slot = first; slot <= last; slot++) {
        redis_node *former = cluster->owners[slot];
        if (former && --former->slot_count == 0 && former != node)
            cluster->failover_count++;
        cluster->owners[slot] = node;
        if (node)
            node->slot_count++;
    }
}

static void suspect_map(redis_cluster *cluster) {
    if (!cluster->map_is_suspect)
        timer_set(&cluster->check, 0);
    cluster->map_is_suspect = true;
}

void redis_cluster_note_error(redis_cluster *cluster, const redis_location *server, span error) {
    bool is_full = span_starts_with(error, SPAN("OOM"));
    bool may_be_sentinel = span_starts_with(error, SPAN("ERR unknown command"));
    if (cluster->error_until_ms <= now_ms(cluster))
        timer_set(&cluster->check, 0);
    fault_set(&cluster->error, "Redis at %s %s: %.*s%s", endpoint_format(&server->name).text,
              is_full ? "is full" : "refuses commands", SPAN_ARG(span_first(error, 200)),
              may_be_sentinel ? " (if it is a Sentinel, list it in farm.redis_sentinel)" : "");
    cluster->error_until_ms = now_ms(cluster) + ERROR_MEMORY_MS;
}

/* True if the command has gone on to another node. */
static bool follow(redis_cluster *cluster, redis_command *command, const redis_redirect *redirect) {
    redis_node *node = node_at(cluster, &redirect->to);
    if (redirect->is_lasting) {
        assign_slots(cluster, redirect->slot, redirect->slot, node);
        suspect_map(cluster);
    }
    redis_connection *connection = node ? connection_for(node, command->awaits_replicas) : NULL;
    if (!connection || !redis_connection_has_room(connection) ||
        ++command->redirects > REDIRECTS_MAX)
        return false;
    if (!redirect->is_lasting)
        redis_connection_send(connection,
                              redis_command_create(&(redis_request){.words = {SPAN("ASKING")}}));
    redis_connection_send(connection, command);
    metric_add(&redirects, 1);
    return true;
}

static void note_verdict(redis_cluster *cluster, redis_node *node, const redis_command *command,
                         const redisReply *reply) {
    if (redis_reply_error(reply).size > 0)
        node->refusing_until_ms = now_ms(cluster) + REFUSAL_MEMORY_MS;
    else if (reply && command->is_retry)
        node->refusing_until_ms = 0;
}

bool redis_cluster_may_retry(redis_cluster *cluster, unsigned slot) {
    redis_node *node = cluster->owners[slot];
    if (!node || !redis_connection_has_room(&node->connection))
        return false;
    if (now_ms(cluster) >= node->refusing_until_ms) {
        node->retry_ms = node->retry_pause_ms = 0;
        return true;
    }
    if (now_ms(cluster) < node->retry_ms)
        return false;
    node->retry_pause_ms =
        MIN(MAX(2 * node->retry_pause_ms, RETRY_PAUSE_LEAST_MS), RETRY_PAUSE_MOST_MS);
    node->retry_ms = now_ms(cluster) + node->retry_pause_ms;
    return true;
}

/* In a slot that is migrating, a script is stopped once its key is gone, as when it has deleted the
 * key to get room. Sent again, it is redirected to the slot's next node. */
static bool has_lost_its_key(const redisReply *reply) {
    return redis_reply_error_has(reply, "non local key");
}

static redis_done on_slot_map;

static void on_reply(redis_connection *connection, redis_command *command,
                     const redisReply *reply) {
    redis_cluster *cluster = cluster_of(connection);
    if (connection->published) { /* it is no node's */
        redis_command_finish(command, (redis_outcome){.reply = reply});
        return;
    }
    redis_node *node = connection->context;
    const redis_location *server = &connection->transport.peer;
    span error = redis_reply_error(reply);
    redis_redirect redirect;
    if (!cluster->sentinels && redis_redirect_parse(&redirect, error, server)) {
        if (follow(cluster, command, &redirect))
            return;
        reply = NULL;
    } else if (has_lost_its_key(reply) && ++command->redirects <= REDIRECTS_MAX) {
        redis_connection_send(connection, command);
        return;
    } else if (command->done != on_slot_map) {
        note_verdict(cluster, node, command, reply);
        if (error.size > 0)
            redis_cluster_note_error(cluster, server, error);
    }
    if (command->awaits_replicas && node->replica_wait && redis_reply_is_good(reply)) {
        redis_replica_wait_hold(node->replica_wait, command);
        return;
    }
    if (!redis_reply_is_good(reply) && command->done != on_slot_map)
        metric_add(&failures, 1);
    redis_outcome outcome = {.reply = reply,
                             .connection_id = connection->connection_id,
                             .server = server,
                             .is_from_replica = cluster->is_single && connection->is_replica};
    redis_command_finish(command, reply ? outcome : (redis_outcome){0});
}

static void on_health(redis_connection *connection) {
    redis_cluster *cluster = cluster_of(connection);
    suspect_map(cluster);
    task_defer(cluster->changed);
}

static void take_range(redis_cluster *cluster, const redisReply *item,
                       const redis_location *server) {
    redis_slot_range range;
    if (redis_slot_range_parse(&range, item, server))
        assign_slots(cluster, range.first, range.last, node_at(cluster, &range.primary));
    else
        redis_cluster_note_error(cluster, server,
                                 SPAN("its slot map lacks a node's address; set "
                                      "cluster-announce-hostname on every node, or "
                                      "cluster-preferred-endpoint-type to ip"));
}

/* A server that refuses CLUSTER SLOTS is taken for a single one. */
static void on_slot_map(void *owner, const redis_outcome *outcome) {
    redis_cluster *cluster = owner;
    cluster->is_asking = false;
    if (!outcome->reply)
        return;
    bool is_single = outcome->reply->type == REDIS_REPLY_ERROR;
    if (is_single && cluster->has_map && !cluster->is_single)
        return;
    cluster->has_map = true;
    cluster->is_single = is_single;
    if (is_single)
        assign_slots(cluster, 0, REDIS_SLOTS - 1, node_at(cluster, outcome->server));
    for (size_t i = 0; i < redis_reply_count(outcome->reply); i++)
        take_range(cluster, redis_reply_item(outcome->reply, i), outcome->server);
    task_defer(cluster->changed);
}

/* A cluster's nodes are asked in turn. A single server is kept for as long as it is up and its name
 * leads to it. */
static redis_node *node_to_ask(redis_cluster *cluster) {
    size_t start = cluster->next_to_ask++;
    redis_node *chosen = NULL;
    for (size_t i = 0; i < cluster->node_count; i++) {
        redis_node *node = cluster->nodes[(start + i) % cluster->node_count];
        if (node->connection.health != REDIS_UP || (cluster->is_single && !is_seed(cluster, node)))
            continue;
        if (!chosen || (cluster->is_single && node->slot_count > 0))
            chosen = node;
    }
    return chosen;
}

static void ask_for_map(redis_cluster *cluster) {
    bool may_have_moved = cluster->trouble_kind != TROUBLE_NONE &&
                          !(cluster->is_single && cluster->trouble_kind == TROUBLE_COMMANDS);
    bool is_urgent = cluster->map_is_suspect || may_have_moved;
    uint64_t pause_ms = is_urgent ? MAP_PAUSE_MS : MAP_AGE_MS;
    if (cluster->is_asking || (cluster->has_map && now_ms(cluster) - cluster->asked_ms < pause_ms))
        return;
    redis_node *node = node_to_ask(cluster);
    cluster->map_is_suspect = false;
    if (!node)
        return;
    cluster->is_asking = true;
    cluster->asked_ms = now_ms(cluster);
    redis_request request = {{SPAN("CLUSTER"), SPAN("SLOTS")}, .done = on_slot_map, cluster};
    redis_connection_send(&node->connection, redis_command_create(&request));
}

/* The former master may go on answering, and whatever it acknowledges from now on will be lost. */
static void on_master_changed(loop_task *self) {
    redis_cluster *cluster = CONTAINER_OF(self, redis_cluster, master_changed);
    redis_node *former = cluster->owners[0];
    redis_node *master = node_at(cluster, redis_sentinels_master(cluster->sentinels));
    assign_slots(cluster, 0, REDIS_SLOTS - 1, master);
    cluster->has_map = cluster->is_single = true;
    if (former && former != master) {
        redis_connection_abandon(&former->connection);
        if (former->replica_wait)
            redis_connection_abandon(&former->replica_wait->connection);
    }
    timer_set(&cluster->check, 0);
    task_defer(cluster->changed);
}

static void drop_unused_nodes(redis_cluster *cluster) {
    for (size_t i = cluster->node_count; i-- > 0;) {
        redis_node *node = cluster->nodes[i];
        if (node->slot_count > 0 || !list_is_empty(&node->connection.commands) ||
            !list_is_empty(&connection_for(node, true)->commands) || is_seed(cluster, node))
            continue;
        node_free(node);
        cluster->nodes[i] = cluster->nodes[--cluster->node_count];
    }
}

static void on_check(loop_timer *self) {
    redis_cluster *cluster = CONTAINER_OF(self, redis_cluster, check);
    timer_set(self, CHECK_MS);
    if (!cluster->sentinels)
        ask_for_map(cluster);
    drop_unused_nodes(cluster);
    redis_cluster_update_trouble(cluster);
}

static void on_seed(void *context, const redis_location *where) {
    redis_node *node = node_at(context, where);
    if (node)
        rename_node(node, &where->name);
    suspect_map(context);
}

redis_cluster *redis_cluster_open(event_loop *loop, const farm_options *options,
                                  const _Atomic uint64_t *prompt_ms, loop_task *changed,
                                  fault *why) {
    bool has_sentinels = options->redis_sentinel.servers.count > 0;
    redis_cluster *cluster = NEW(redis_cluster);
    cluster->connection_owner = (redis_connection_owner){.loop = loop,
                                                         .title = "Redis",
                                                         .password_key = "farm.redis_password_file",
                                                         .tls_key = "farm.redis_tls",
                                                         .needs_master = has_sentinels,
                                                         .prompt_ms = prompt_ms,
                                                         .replied = on_reply,
                                                         .health_changed = on_health};
    cluster->changed = changed;
    cluster->required_replicas = options->redis_replicas;
    timer_init(&cluster->check, loop, on_check);
    task_init(&cluster->master_changed, loop, on_master_changed);
    cluster->seeds =
        redis_seeds_create(has_sentinels ? &(redis_servers){0} : &options->redis, on_seed, cluster);
    bool is_open = redis_account_open(&cluster->connection_owner.account, options->redis.items,
                                      options->redis_user, options->redis_password_file,
                                      &options->redis_tls, why);
    if (is_open && has_sentinels) {
        cluster->sentinels = redis_sentinels_open(loop, options, &cluster->master_changed, why);
        is_open = cluster->sentinels != NULL;
    }
    if (is_open)
        return cluster;
    redis_cluster_close(cluster);
    return NULL;
}

void redis_cluster_start(redis_cluster *cluster) {
    redis_seeds_start(cluster->seeds, cluster->connection_owner.loop);
    if (cluster->sentinels)
        redis_sentinels_start(cluster->sentinels);
    timer_set(&cluster->check, CHECK_MS);
}

void redis_cluster_close(redis_cluster *cluster) {
    redis_seeds_free(cluster->seeds);
    if (cluster->sentinels)
        redis_sentinels_close(cluster->sentinels);
    for (size_t i = 0; i < cluster->node_count; i++)
        node_free(cluster->nodes[i]);
    task_cancel(&cluster->master_changed);
    timer_stop(&cluster->check);
    redis_account_close(&cluster->connection_owner.account);
    free(cluster);
}

uint64_t redis_cluster_failover_count(const redis_cluster *cluster) {
    return cluster->failover_count;
}

bool redis_cluster_is_up(const redis_cluster *cluster) {
    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->slot_count > 0 && cluster->nodes[i]->connection.health == REDIS_UP)
            return true;
    return false;
}

uint64_t redis_cluster_round_trip_ms(const redis_cluster *cluster) {
    uint64_t longest_ms = 0;
    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->slot_count > 0 && cluster->nodes[i]->connection.health == REDIS_UP)
            longest_ms = MAX(longest_ms, cluster->nodes[i]->connection.round_trip_ms);
    return longest_ms;
}

bool redis_cluster_send(redis_cluster *cluster, unsigned slot, const redis_request *request) {
    redis_node *node = cluster->owners[slot];
    redis_connection *connection = node ? connection_for(node, request->awaits_replicas) : NULL;
    if (!connection || !redis_connection_has_room(connection)) {
        metric_add(&failures, cluster->has_map || cluster->trouble_kind != TROUBLE_NONE);
        return false;
    }
    redis_connection_send(connection, redis_command_create(request));
    metric_add(&commands, 1);
    return true;
}

void redis_cluster_open_subscriber(redis_cluster *cluster, redis_connection *connection,
                                   const redis_location *where,
                                   void (*published)(redis_connection *, span message)) {
    redis_connection_open(connection, &cluster->connection_owner, where, NULL);
    connection->published = published;
}

void redis_cluster_disown(redis_cluster *cluster, const void *owner) {
    for (size_t i = 0; i < cluster->node_count; i++) {
        redis_connection_disown(&cluster->nodes[i]->connection, owner);
        if (cluster->nodes[i]->replica_wait)
            redis_replica_wait_disown(cluster->nodes[i]->replica_wait, owner);
    }
}

unsigned redis_cluster_next_node(const redis_cluster *cluster, unsigned slot) {
    for (; slot < REDIS_SLOTS; slot++) {
        if (slot > 0 && cluster->owners[slot] == cluster->owners[slot - 1])
            continue;
        unsigned lower = 0;
        while (cluster->owners[lower] != cluster->owners[slot])
            lower++;
        if (lower == slot)
            break;
    }
    return slot;
}
