/* The records that every node holds (ticket keys, revocations, purges), in Redis under one farm
 * key. They lie in one hash with no time to live, so a volatile eviction policy leaves them alone,
 * and whatever does remove them takes the mark of their history too.
 *
 * Each write gets the next number, and every node polls for the numbers that it lacks. After any
 * break it reads the whole hash again, and writes back what Redis has lost. */
#pragma once

#include "dcache/redis/shelf.h"
#include "dcache/second_tier.h"

/* How far into a ledger something lies. */
typedef struct ledger_place {
    uint64_t history, number;
} ledger_place;

typedef enum ledger_phase {
    LEDGER_UNREAD,
    LEDGER_VACANT, /* Redis has none, and one is to be founded */
    LEDGER_SCANNING,
    LEDGER_FOLLOWING,
} ledger_phase;

typedef struct redis_ledger {
    tier_host *host;
    redis_shelf shelf;
    redis_name name;
    struct redis_ledger *sibling; /* the other farm key's, or NULL */
    uint64_t interval_ms;         /* between polls */
    loop_task *advanced;          /* deferred when `in_force` moves */

    ledger_phase phase;
    bool has_caught_up;   /* at least once */
    uint64_t answered_ms; /* when a poll last succeeded */
    ledger_place in_force;

    loop_timer poll;
    bool is_polling, must_scan;
    uint64_t connection;
    record_version history; /* as Redis last had it; zero if never */
    ledger_place read, settling;
    uint64_t settling_hold;
    uint64_t scan_cursor, scan_start_number, next_rescan_ms;
    buffer seen; /* a digest of each record that the scan has met */
    size_t rewrites_waiting;
} redis_ledger;

void redis_ledger_open(redis_ledger *ledger, tier_host *host, redis_shelf shelf,
                       loop_task *advanced);
void redis_ledger_close(redis_ledger *ledger);

/* Polls at once, and from then on. */
void redis_ledger_wake(redis_ledger *ledger);

/* Has it read everything again, and write back what it finds missing. */
void redis_ledger_rescan(redis_ledger *ledger);

/* Whether Redis has, as far as is known, every record that this node has. */
bool redis_ledger_is_whole(const redis_ledger *ledger);

/* Moves `in_force` up to what subscribers have finished with. */
void redis_ledger_settle(redis_ledger *ledger);

/* `request` gives `done`, `owner` and `note`. Writing the same record again changes nothing. */
MUST_USE bool redis_ledger_put(redis_ledger *ledger, const record *item, redis_request request);
MUST_USE bool redis_ledger_get(redis_ledger *ledger, span key, redis_request request);

/* Where a reply to redis_ledger_put says that the record lies. False if it was not stored. */
MUST_USE bool redis_ledger_place(const redisReply *reply, ledger_place *place);
