/* One Redis server, the master that Sentinels name, or a whole Redis Cluster, as a place to send
 * commands: finds the nodes, routes by slot, follows MOVED, ASK and failovers, and logs each outage
 * once. Belongs to one loop. */
#pragma once

#include "base/event/loop.h"
#include "dcache/redis/command.h"
#include "dcache/redis/slots.h"
#include "dcache/tier/options.h"

typedef struct redis_cluster redis_cluster;
typedef struct redis_connection redis_connection;

/* `changed` is deferred when what the two functions below say may have changed. A server that keeps
 * taking longer than `*prompt_ms` is reported as slow. */
MUST_USE redis_cluster *redis_cluster_open(event_loop *loop, const farm_options *options,
                                           const _Atomic uint64_t *prompt_ms, loop_task *changed,
                                           fault *why);
void redis_cluster_start(redis_cluster *cluster);
void redis_cluster_close(redis_cluster *cluster);

/* Whether any slot can be reached. */
bool redis_cluster_is_up(const redis_cluster *cluster);

/* NULL while all is well. */
const char *redis_cluster_trouble(const redis_cluster *cluster);

/* Grows whenever a server has taken the place of another, whose last writes it may lack. */
uint64_t redis_cluster_failover_count(const redis_cluster *cluster);

/* To the furthest node that serves slots and is up; 0 until it is measured. */
uint64_t redis_cluster_round_trip_ms(const redis_cluster *cluster);

/* False if the slot's node is failing or far behind. Otherwise `done` is called once, later. */
MUST_USE bool redis_cluster_send(redis_cluster *cluster, unsigned slot,
                                 const redis_request *request);

/* Whether a write that failed may be sent again now, with `is_retry` set. A node that has refused a
 * command, for whatever reason, gets one retry at a time, at growing intervals, until it accepts
 * one. */
MUST_USE bool redis_cluster_may_retry(redis_cluster *cluster, unsigned slot);

/* Opens a further connection to one of the nodes, for Pub/Sub. The caller closes it, before the
 * cluster. */
void redis_cluster_open_subscriber(redis_cluster *cluster, redis_connection *connection,
                                   const redis_location *where,
                                   void (*published)(redis_connection *, span message));

/* This owner's commands will not call back. */
void redis_cluster_disown(redis_cluster *cluster, const void *owner);

/* Reports an error that a script caught. */
void redis_cluster_note_error(redis_cluster *cluster, const redis_location *server, span error);

/* The first slot, from `slot` on, of a node that has no lower one; REDIS_SLOTS if there is none. */
unsigned redis_cluster_next_node(const redis_cluster *cluster, unsigned slot);
