/* The members of a farm that meets in Redis, under one farm key. Twice a second each writes a
 * heartbeat with its name and how far the log is in force on it, which is how a purge is confirmed.
 */
#pragma once

#include "dcache/redis/clocks.h"
#include "dcache/redis/log.h"

/* As farm_options has them. */
typedef struct roster_addresses {
    address advertise, serves_at;
} roster_addresses;

typedef struct redis_roster {
    redis_log *log;
    redis_name name;
    roster_addresses own;

    loop_task send_heartbeat;
    loop_timer beat;
    bool is_sending, sends_again, has_read;
    bool is_paused, has_lent_field; /* a successor may write this node's entry, or may have */
    uint64_t answered_ms, read_ms;
    uint64_t connection_id;
    uint32_t sent, stored;   /* the numbers of this node's own last entries */
    uint64_t stored_history; /* the log's when that one was stored */
    uint64_t lost_history;   /* the log's when Redis was found to lack that entry, or 0 */
    uint64_t failovers_seen;
    loop_task *rolled_back;
    redis_clocks clocks;
    uint64_t field_suffix;   /* 0 unless another process has used this node's field */
    redis_name shared_field; /* that field, until it has been removed */
    buffer members;          /* of roster_entry */
    buffer requests,
        answering; /* of confirmation_request: for the next reading, and for this one */
} redis_roster;

/* Give the log `send_heartbeat` as its `advanced`. `rolled_back` is deferred when Redis has gone
 * back to an earlier state, as after a restore from a backup, and after every failover. */
void redis_roster_open(redis_roster *roster, redis_log *log, const roster_addresses *own,
                       loop_task *rolled_back);
void redis_roster_close(redis_roster *roster);

/* While paused it writes nothing, not even that it leaves. */
void redis_roster_pause(redis_roster *roster, bool is_paused);

/* Tells the others that this node is stopping. */
void redis_roster_leave(redis_roster *roster);

/* Confirms to the host, from a fresh reading, each member on which `position` is in force. */
void redis_roster_ask(redis_roster *roster, redis_log_position position, tier_ticket ticket);

/* Every member but this node. */
void redis_roster_visit(const redis_roster *roster, tier_member_visitor *visit, void *context);
