#include "dcache/redis/channel.h"

enum { RETRY_MS = 2000 };

static const char permission_script[] =
    "return " REDIS_LUA_MAY("'SUBSCRIBE', KEYS[1]") "and 1 or 0";

static void on_published(redis_connection *connection, span message) {
    redis_channel *channel = CONTAINER_OF(connection, redis_channel, connection);
    channel->published(channel, message);
}

static void on_subscribed(void *owner, const redis_outcome *outcome) {
    redis_channel *channel = owner;
    channel->is_waiting = false;
    channel->subscribed_id =
        redis_reply_is_good(outcome->reply) ? channel->connection.connection_id : 0;
}

static void on_permission(void *owner, const redis_outcome *outcome) {
    redis_channel *channel = owner;
    uint64_t is_allowed;
    channel->is_open = redis_reply_number(outcome->reply, &is_allowed) && is_allowed;
    channel->is_waiting = channel->is_open;
    if (!channel->is_open)
        return;
    redis_cluster_open_subscriber(channel->records->cluster, &channel->connection, outcome->server,
                                  on_published);
    const redis_request request = {
        {SPAN("SUBSCRIBE"), channel->name}, .done = on_subscribed, .owner = channel};
    redis_connection_send(&channel->connection, redis_command_create(&request));
}

void redis_channel_keep_open(redis_channel *channel, uint64_t now_ms) {
    uint64_t failovers = redis_cluster_failover_count(channel->records->cluster);
    bool is_subscribed = channel->is_open && channel->connection.health == REDIS_UP &&
                         channel->failovers_seen == failovers &&
                         channel->connection.connection_id == channel->subscribed_id;
    if (is_subscribed || channel->is_waiting || now_ms < channel->next_try_ms)
        return;
    redis_channel_close(channel);
    channel->failovers_seen = failovers;
    channel->next_try_ms = now_ms + RETRY_MS;
    channel->is_waiting =
        redis_records_run(channel->records, permission_script, channel->name,
                          (redis_request){.done = on_permission, .owner = channel});
}

void redis_channel_close(redis_channel *channel) {
    redis_cluster_disown(channel->records->cluster, channel);
    if (channel->is_open)
        redis_connection_close(&channel->connection);
    channel->is_open = channel->is_waiting = false;
}
