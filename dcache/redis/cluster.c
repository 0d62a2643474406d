#include "dcache/redis/cluster.h"

#include "base/core/memory.h"
#include "base/net/resolver.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "dcache/redis/connection.h"

enum {
    NODES_MAX = 1024,
    REDIRECTS_MAX = 5,
    REVIEW_MS = 250,
    MAP_AGE_MS = 5000, /* between routine readings of the slot map */
    MAP_PAUSE_MS = 100,
    ERROR_MEMORY_MS = 2000,
    NAME_INTERVAL_MS = 5000,
    RETRY_PAUSE_LEAST_MS = 100,
    RETRY_PAUSE_MOST_MS = 1600,
    REFUSAL_MEMORY_MS = 3 * RETRY_PAUSE_MOST_MS,
};

METRIC_COUNTER(commands, METRICS_PROXY, "tlsfarm_redis_commands_total", "Commands sent to Redis.");
METRIC_COUNTER(failures, METRICS_PROXY, "tlsfarm_redis_failures_total",
               "Redis commands that could not be sent, got no reply or were refused.");
METRIC_COUNTER(redirects, METRICS_PROXY, "tlsfarm_redis_redirects_total",
               "MOVED and ASK replies that were followed.");

typedef struct redis_node {
    redis_connection connection;
    size_t slot_count;
    uint64_t refusing_until_ms, retry_ms, retry_pause_ms;
} redis_node;

/* One entry of `farm.redis`. */
typedef struct seed {
    redis_cluster *cluster;
    endpoint name;
    name_watch *follower;
    resolved addresses;
} seed;

typedef enum trouble_kind {
    TROUBLE_NONE,
    TROUBLE_UNREACHABLE, /* or slow */
    TROUBLE_LOGIN,
    TROUBLE_COMMANDS,
} trouble_kind;

struct redis_cluster {
    redis_connection_owner connection_owner;
    loop_task *changed;
    ARRAY_OF(seed) seeds;
    redis_node *nodes[NODES_MAX];
    size_t node_count, next_to_ask;
    redis_node *owners[REDIS_SLOTS];

    bool has_map, is_single, is_asking, map_is_suspect;
    uint64_t asked_ms;
    loop_timer review;

    fault error, trouble;
    uint64_t error_until_ms;
    trouble_kind trouble_kind;
};

static redis_cluster *cluster_of(const redis_connection *connection) {
    return CONTAINER_OF(connection->owner, redis_cluster, connection_owner);
}

static uint64_t now_ms(const redis_cluster *cluster) {
    return loop_now_ms(cluster->connection_owner.loop);
}

/* NULL if there are too many. */
static redis_node *node_at(redis_cluster *cluster, const address *at) {
    for (size_t i = 0; i < cluster->node_count; i++)
        if (address_equal(&cluster->nodes[i]->connection.at, at))
            return cluster->nodes[i];
    if (cluster->node_count == NODES_MAX)
        return NULL;
    redis_node *node = cluster->nodes[cluster->node_count++] = NEW(redis_node);
    redis_connection_open(&node->connection, &cluster->connection_owner, at);
    return node;
}

static void assign_slots(redis_cluster *cluster, size_t first, size_t last, redis_node *node) {
    for (size_t slot = first; slot <= last; slot++) {
        if (cluster->owners[slot])
            cluster->owners[slot]->slot_count--;
        cluster->owners[slot] = node;
        if (node)
            node->slot_count++;
    }
}

static void suspect_map(redis_cluster *cluster) {
    if (!cluster->map_is_suspect)
        timer_set(&cluster->review, 0);
    cluster->map_is_suspect = true;
}

void redis_cluster_note_error(redis_cluster *cluster, const address *server, span error) {
    bool is_full = span_starts_with(error, SPAN("OOM"));
    if (cluster->error_until_ms <= now_ms(cluster))
        timer_set(&cluster->review, 0);
    fault_set(&cluster->error, "Redis at %s %s: %.*s", address_format(server).text,
              is_full ? "is full" : "refuses commands", SPAN_ARG(span_first(error, 200)));
    cluster->error_until_ms = now_ms(cluster) + ERROR_MEMORY_MS;
}

/* True if the command has gone on to another node. */
static bool follow(redis_cluster *cluster, redis_command *command, const redis_redirect *redirect) {
    redis_node *node = node_at(cluster, &redirect->to);
    if (redirect->is_lasting) {
        assign_slots(cluster, redirect->slot, redirect->slot, node);
        suspect_map(cluster);
    }
    if (!node || !redis_connection_has_room(&node->connection) ||
        ++command->redirects > REDIRECTS_MAX)
        return false;
    if (!redirect->is_lasting)
        redis_connection_send(&node->connection,
                              redis_command_create(&(redis_request){.words = {SPAN("ASKING")}}));
    redis_connection_send(&node->connection, command);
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
    span error = redis_reply_error(reply);
    redis_redirect redirect;
    if (redis_redirect_parse(&redirect, error, &connection->at)) {
        if (follow(cluster, command, &redirect))
            return;
        reply = NULL;
    } else if (has_lost_its_key(reply) && ++command->redirects <= REDIRECTS_MAX) {
        redis_connection_send(connection, command);
        return;
    } else if (command->done != on_slot_map) {
        note_verdict(cluster, CONTAINER_OF(connection, redis_node, connection), command, reply);
        if (error.size > 0)
            redis_cluster_note_error(cluster, &connection->at, error);
    }
    if (!redis_reply_is_good(reply) && command->done != on_slot_map)
        metric_add(&failures, 1);
    redis_outcome outcome = {.reply = reply,
                             .connection_id = connection->connection_id,
                             .server = &connection->at,
                             .is_from_replica = cluster->is_single && connection->is_replica};
    redis_command_finish(command, reply ? outcome : (redis_outcome){0});
}

static void on_health(redis_connection *connection) {
    redis_cluster *cluster = cluster_of(connection);
    suspect_map(cluster);
    task_defer(cluster->changed);
}

static bool is_seed(const redis_cluster *cluster, const redis_node *node) {
    for (size_t i = 0; i < cluster->seeds.count; i++) {
        const resolved *known = &cluster->seeds.items[i].addresses;
        for (size_t j = 0; j < known->count; j++)
            if (address_equal(&known->items[j], &node->connection.at))
                return true;
    }
    return false;
}

/* A range is [first slot, last slot, [host, port, ...] of the primary, replicas...]. */
static void take_range(redis_cluster *cluster, const redisReply *range, const address *server) {
    const redisReply *primary = redis_reply_item(range, 2);
    uint64_t first, last, port;
    address at;
    if (redis_reply_number(redis_reply_item(range, 0), &first) &&
        redis_reply_number(redis_reply_item(range, 1), &last) && last < REDIS_SLOTS &&
        redis_reply_number(redis_reply_item(primary, 1), &port) &&
        redis_node_address(&at, redis_reply_text(redis_reply_item(primary, 0)), port, server))
        assign_slots(cluster, first, last, node_at(cluster, &at));
    else
        redis_cluster_note_error(cluster, server,
                                 SPAN("its slot map lacks a node's IP address; set "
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

static void drop_unused_nodes(redis_cluster *cluster) {
    for (size_t i = cluster->node_count; i-- > 0;) {
        redis_node *node = cluster->nodes[i];
        if (node->slot_count > 0 || !list_is_empty(&node->connection.commands) ||
            is_seed(cluster, node))
            continue;
        redis_connection_close(&node->connection);
        free(node);
        cluster->nodes[i] = cluster->nodes[--cluster->node_count];
    }
}

/* Until the slot map is known, a seed that fails matters only if no other is left to try. */
static const redis_connection *failing_connection(const redis_cluster *cluster) {
    const redis_connection *failing = NULL;
    for (size_t i = 0; i < cluster->node_count; i++) {
        const redis_node *node = cluster->nodes[i];
        bool fails = node->connection.health >= REDIS_UNREACHABLE;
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

static trouble_kind find_trouble(redis_cluster *cluster, fault *why) {
    const redis_connection *failing = failing_connection(cluster);
    if (failing) {
        *why = failing->trouble;
        return failing->health == REDIS_REFUSING ? TROUBLE_LOGIN : TROUBLE_UNREACHABLE;
    }
    for (size_t i = 0; i < cluster->node_count; i++)
        if (redis_connection_is_slow(&cluster->nodes[i]->connection)) {
            fault_set(why, "Redis at %s is slow: it keeps taking longer than farm.lookup_wait",
                      address_format(&cluster->nodes[i]->connection.at).text);
            return TROUBLE_UNREACHABLE;
        }
    if (cluster->node_count == 0 && name_watch_has_tried(cluster->seeds.items[0].follower)) {
        fault_set(why, "Redis is unreachable: %s has no address",
                  cluster->seeds.items[0].name.host);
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
    return TROUBLE_NONE;
}

static void on_review(loop_timer *self) {
    redis_cluster *cluster = CONTAINER_OF(self, redis_cluster, review);
    timer_set(self, REVIEW_MS);
    ask_for_map(cluster);
    drop_unused_nodes(cluster);

    trouble_kind kind = find_trouble(cluster, &cluster->trouble);
    if (kind == cluster->trouble_kind)
        return;
    if (kind == TROUBLE_NONE)
        log_info("Redis is working again");
    else
        log_warning("%s; until it mends, sessions may take a full handshake",
                    cluster->trouble.text);
    cluster->trouble_kind = kind;
    task_defer(cluster->changed);
}

static void on_seed_addresses(void *context, const resolved *answer) {
    seed *server = context;
    server->addresses = *answer;
    for (size_t i = 0; i < answer->count; i++)
        node_at(server->cluster, &answer->items[i]);
    suspect_map(server->cluster);
}

redis_cluster *redis_cluster_open(event_loop *loop, const farm_options *options,
                                  const _Atomic uint64_t *prompt_ms, loop_task *changed,
                                  fault *why) {
    redis_cluster *cluster = NEW(redis_cluster);
    cluster->connection_owner = (redis_connection_owner){
        .loop = loop, .prompt_ms = prompt_ms, .replied = on_reply, .health_changed = on_health};
    cluster->changed = changed;
    timer_init(&cluster->review, loop, on_review);
    cluster->seeds.count = options->redis.count;
    cluster->seeds.items = memory_zeroed(cluster->seeds.count, sizeof(seed));
    for (size_t i = 0; i < cluster->seeds.count; i++)
        cluster->seeds.items[i] = (seed){.cluster = cluster, .name = options->redis.items[i].at};
    if (redis_account_open(&cluster->connection_owner.account, options, why))
        return cluster;
    redis_cluster_close(cluster);
    return NULL;
}

void redis_cluster_start(redis_cluster *cluster) {
    for (size_t i = 0; i < cluster->seeds.count; i++) {
        seed *server = &cluster->seeds.items[i];
        server->follower = name_watch_start(cluster->connection_owner.loop, &server->name,
                                            NAME_INTERVAL_MS, on_seed_addresses, server);
    }
    timer_set(&cluster->review, REVIEW_MS);
}

void redis_cluster_close(redis_cluster *cluster) {
    for (size_t i = 0; i < cluster->seeds.count; i++)
        if (cluster->seeds.items[i].follower)
            name_watch_stop(cluster->seeds.items[i].follower);
    for (size_t i = 0; i < cluster->node_count; i++) {
        redis_connection_close(&cluster->nodes[i]->connection);
        free(cluster->nodes[i]);
    }
    timer_stop(&cluster->review);
    redis_account_close(&cluster->connection_owner.account);
    free(cluster->seeds.items);
    free(cluster);
}

bool redis_cluster_is_up(const redis_cluster *cluster) {
    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->slot_count > 0 && cluster->nodes[i]->connection.health == REDIS_UP)
            return true;
    return false;
}

const char *redis_cluster_trouble(const redis_cluster *cluster) {
    return cluster->trouble_kind == TROUBLE_NONE ? NULL : cluster->trouble.text;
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
    if (!node || !redis_connection_has_room(&node->connection)) {
        metric_add(&failures, cluster->has_map || cluster->trouble_kind != TROUBLE_NONE);
        return false;
    }
    redis_connection_send(&node->connection, redis_command_create(request));
    metric_add(&commands, 1);
    return true;
}

void redis_cluster_open_subscriber(redis_cluster *cluster, redis_connection *connection,
                                   const address *at,
                                   void (*published)(redis_connection *, span message)) {
    redis_connection_open(connection, &cluster->connection_owner, at);
    connection->published = published;
}

void redis_cluster_disown(redis_cluster *cluster, const void *owner) {
    for (size_t i = 0; i < cluster->node_count; i++)
        redis_connection_disown(&cluster->nodes[i]->connection, owner);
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
