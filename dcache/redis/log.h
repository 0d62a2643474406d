/* The records that every node holds (ticket keys, revocations, purges), in Redis under one farm
 * key. They lie in one hash with no time to live, so a volatile eviction policy leaves them alone,
 * and whatever does remove them removes the history record too, which shows the loss.
 *
 * Each write gets the next number, and every node polls for the numbers that it lacks. After any
 * break it reads the whole hash again, and writes back what Redis has lost. */
#pragma once

#include "dcache/redis/records.h"
#include "dcache/tier/second_tier.h"

/* How far into a log something lies. */
typedef struct redis_log_position {
    uint64_t history, number;
} redis_log_position;

typedef enum redis_log_phase {
    REDIS_LOG_UNREAD,
    REDIS_LOG_ABSENT, /* Redis has none, and one is to be created */
    REDIS_LOG_SCANNING,
    REDIS_LOG_FOLLOWING,
} redis_log_phase;

typedef struct redis_log {
    tier_host *host;
    redis_records records;
    redis_name name;
    struct redis_log *sibling; /* the other farm key's, or NULL */
    uint64_t interval_ms;      /* between polls */
    loop_task *advanced;       /* deferred when `in_force` moves */

    redis_log_phase phase;
    bool has_caught_up;   /* at least once */
    uint64_t answered_ms; /* when a poll last succeeded */
    redis_log_position in_force;

    loop_timer poll;
    bool is_polling, must_scan;
    uint64_t connection_id;
    record_version history; /* as Redis last had it; zero if never */
    redis_log_position read, settling;
    uint64_t settling_hold;
    uint64_t scan_cursor, scan_start_number, next_rescan_ms;
    buffer seen;   /* a digest of each record that the scan has met */
    buffer voided; /* the field and the version of each void purge that it has met */
    size_t rewrites_waiting;
} redis_log;

void redis_log_open(redis_log *log, tier_host *host, redis_records records, loop_task *advanced);
void redis_log_close(redis_log *log);

/* Polls at once, and from then on. */
void redis_log_wake(redis_log *log);

/* Has it read everything again, and write back what it finds missing. */
void redis_log_rescan(redis_log *log);

/* Whether Redis has, as far as is known, every record that this node has. */
bool redis_log_is_whole(const redis_log *log);

/* Moves `in_force` up to what subscribers have finished with. */
void redis_log_settle(redis_log *log);

/* `request` gives `done`, `owner` and `note`. Writing the same record again changes nothing. */
MUST_USE bool redis_log_put(redis_log *log, const record *item, redis_request request);
MUST_USE bool redis_log_get(redis_log *log, span key, redis_request request);

/* Where a reply to redis_log_put says that the record lies. False if it was not stored. */
MUST_USE bool redis_log_read_position(const redisReply *reply, redis_log_position *position);

/* Merges the later version, if any, that a reply to redis_log_put says Redis has kept instead. */
void redis_log_take_later(redis_log *log, const redisReply *reply);
