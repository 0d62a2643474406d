/* Broadcasts through Redis, under one farm key. Each node appends its messages, in sealed batches,
 * to a short queue in one hash, and polls that for the others'. One script does both. Unlike
 * Pub/Sub, this needs no second connection and no further permission, and follows a cluster's slots
 * as every other command does. A batch with an urgent message is also published, which reaches the
 * nodes that may subscribe without their waiting for a poll. Belongs to the farm thread. */
#pragma once

#include "dcache/redis/channel.h"
#include "dcache/redis/log.h"

enum { BROADCAST_SENDERS = 1024 };

typedef struct redis_broadcasts {
    const redis_log *log; /* for its host, its part of Redis, and the interval between polls */
    redis_name name;
    redis_channel channel; /* of the same name */
    loop_timer poll;
    bool is_polling;
    uint64_t polled_ms;

    uint64_t position; /* the number of the last batch that was read */

    buffer unsent;
    size_t sending_bytes; /* of messages, in the latest poll */
    uint64_t unsent_since_ms, serial;

    /* The latest batch of each sender, so that Redis cannot have one charged twice. Senders may
     * share a slot. NULL until a batch has come. */
    struct broadcast_sender *senders;
} redis_broadcasts;

/* It sends Redis nothing while this node neither broadcasts nor listens. */
void redis_broadcasts_open(redis_broadcasts *queue, const redis_log *log);
void redis_broadcasts_close(redis_broadcasts *queue);

/* Drops the message if Redis is failing or far behind. */
void redis_broadcasts_send(redis_broadcasts *queue, broadcast_kind kind, span payload);
