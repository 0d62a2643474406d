#include "dcache/redis/replica_wait.h"

#include "base/core/memory.h"

#include <inttypes.h>

/* The limit is well within the time after which a silent server counts as down. */
enum { WAIT_LIMIT_MS = 1000, SHORTAGE_MEMORY_MS = 3000 };

typedef struct held_write {
    list link;
    redis_command *command;
    redisReply *reply;
    uint64_t connection_id;
} held_write;

static void finish(held_write *held, redis_outcome outcome) {
    redis_command_finish(held->command, outcome);
    freeReplyObject(held->reply);
    free(held);
}

/* Replies come in order, so every write that is held by now ran before this WAIT. But WAIT speaks
 * only of the writes of its own connection. */
static void on_waited(void *owner, const redis_outcome *outcome) {
    redis_replica_wait *wait = owner;
    wait->is_waiting = false;
    uint64_t count;
    bool is_counted = redis_reply_number(outcome->reply, &count);
    bool is_enough = is_counted && count >= wait->required;
    if (is_counted) {
        wait->acknowledged = count;
        wait->short_until_ms =
            is_enough ? 0 : loop_now_ms(wait->connection.owner->loop) + SHORTAGE_MEMORY_MS;
    }
    for (list *link; (link = list_pop_front(&wait->held));) {
        held_write *held = CONTAINER_OF(link, held_write, link);
        redis_outcome replicated = *outcome;
        replicated.reply = held->reply;
        bool is_safe = is_enough && held->connection_id == outcome->connection_id;
        finish(held, is_safe ? replicated : (redis_outcome){0});
    }
}

void redis_replica_wait_hold(redis_replica_wait *wait, redis_command *command) {
    held_write *held = NEW(held_write);
    *held = (held_write){.command = command,
                         .reply = redis_connection_keep_reply(&wait->connection),
                         .connection_id = wait->connection.connection_id};
    list_push_back(&wait->held, &held->link);
    if (wait->is_waiting)
        return;
    wait->is_waiting = true;
    decimal_digits count, limit_ms;
    redis_request request = {{SPAN("WAIT"), span_decimal(&count, wait->required),
                              span_decimal(&limit_ms, WAIT_LIMIT_MS)},
                             .done = on_waited,
                             .owner = wait};
    redis_connection_send(&wait->connection, redis_command_create(&request));
}

redis_replica_wait *redis_replica_wait_open(redis_connection_owner *owner,
                                            const redis_location *where, void *context,
                                            uint64_t required) {
    redis_replica_wait *wait = NEW(redis_replica_wait);
    redis_connection_open(&wait->connection, owner, where, context);
    wait->required = required;
    list_init(&wait->held);
    return wait;
}

void redis_replica_wait_close(redis_replica_wait *wait) {
    redis_connection_close(&wait->connection);
    for (list *link; (link = list_pop_front(&wait->held));) {
        held_write *held = CONTAINER_OF(link, held_write, link);
        held->command->done = NULL;
        finish(held, (redis_outcome){0});
    }
    free(wait);
}

void redis_replica_wait_disown(redis_replica_wait *wait, const void *command_owner) {
    redis_connection_disown(&wait->connection, command_owner);
    LIST_EACH (link, &wait->held) {
        redis_command *command = CONTAINER_OF(link, held_write, link)->command;
        if (command->owner == command_owner)
            command->done = NULL;
    }
}

bool redis_replica_wait_is_short(const redis_replica_wait *wait, fault *why) {
    if (loop_now_ms(wait->connection.owner->loop) >= wait->short_until_ms)
        return false;
    fault_set(why,
              "Redis at %s has %" PRIu64 " replicas that keep up, and farm.redis_replicas is "
              "%" PRIu64,
              endpoint_format(&wait->connection.transport.where.name).text, wait->acknowledged,
              wait->required);
    return true;
}
