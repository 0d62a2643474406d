/* The sessions and state that this node holds and Redis may lack. It keeps their keys, within a
 * bound, and offers them to its owner a batch at a time. Belongs to one loop. */
#pragma once

#include "dcache/tier/second_tier.h"

typedef struct redis_backlog redis_backlog;

/* Sends the record under `key` to the keyspace of this farm key, or returns false to be offered it
 * again later. */
typedef bool redis_backlog_sender(redis_backlog *backlog, uint32_t key_id, span key);

struct redis_backlog {
    record_table *table;
    redis_backlog_sender *send;
    buffer entries; /* farm key id (4), key size (2), key */
    loop_timer resend;
    table_walk walk; /* through the state that is yet to be added */
    uint32_t walk_key_id;
};

void redis_backlog_open(redis_backlog *backlog, tier_host *host, redis_backlog_sender *send);
void redis_backlog_close(redis_backlog *backlog);

/* Does nothing once the backlog is full. */
void redis_backlog_add(redis_backlog *backlog, uint32_t key_id, span key);

/* Adds all the state in the table, deleted state too, as fast as the backlog empties. */
void redis_backlog_add_all_state(redis_backlog *backlog, uint32_t key_id);
