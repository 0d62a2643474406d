/* The farm's record cache, as a role uses it: this node's table, and a thread that keeps it in step
 * with the farm. With no `farm` section it is the same table with no network.
 *
 * The role's main thread opens, starts, reloads and closes it. Any thread reads it. A loop that
 * writes or asks the farm does so through a client of its own. A key's first byte is its table. */
#pragma once

#include "base/core/hash_map.h"
#include "base/event/loop.h"
#include "dcache/records/table.h"
#include "dcache/tier/broadcast.h"
#include "dcache/tier/member.h"
#include "dcache/tier/options.h"

typedef struct dcache dcache;

/* Reads the key file and binds, so call it before dropping privileges. Keeps no pointer into its
 * arguments. */
MUST_USE dcache *dcache_open(const farm_options *options, const char *node_name, farm_role role,
                             fault *why);

/* Starts the farm thread. */
void dcache_start(dcache *farm);

/* Sends the writes that wait, ends the thread and frees all. First close every client, end every
 * subscription and release every hold. Accepts NULL, and a dcache that was never started. */
void dcache_close(dcache *farm);

/* Whether this node has caught up with the farm, or found that nobody answers, and its subscribers
 * have been told all that it learnt. Once true it stays true. Any thread. */
bool dcache_is_ready(const dcache *farm);
/* Whether it has all that the members within reach know of the time since `wall_ms`. A node that
 * became ready alone lacks what came before its start while it first syncs with a repository. Any
 * thread. */
bool dcache_is_current_since(const dcache *farm, uint64_t wall_ms);
/* The best source that it has caught up with in this run; none until it is ready. Any thread. */
farm_source dcache_source(const dcache *farm);

/* The two halves of a reload. The first reads the key file again, and adds a fault to `file` for
 * each key that only a restart can change; the second takes up what it read and cannot fail. */
void dcache_check_reload(dcache *farm, config *file, const farm_options *options);
void dcache_reload(dcache *farm);

enum { DCACHE_SECRET_SIZE = 32 };

typedef struct dcache_secrets {
    uint8_t items[2][DCACHE_SECRET_SIZE]; /* make things with the first; accept either */
    size_t count;                         /* 2 during a change of key, else 1 */
} dcache_secrets;

/* Secrets that are the same on every node and differ by label; on a single node, random per
 * process. Derive them again after dcache_reload. Any thread; too slow for each handshake. */
void dcache_derive_secrets(dcache *farm, const char *label, dcache_secrets *secrets);

/* Whether the farm has been changing key within the last `window_ms`, so that records may be about
 * whose keys were made from a secret that this node lacks. Any thread. */
bool dcache_key_changed_within(dcache *farm, uint64_t window_ms);

/* Reading this node's own table. Any thread, and no waiting. See table_get, table_read and
 * table_visit. */
bool dcache_get(dcache *farm, span key, buffer *value);
bool dcache_read(dcache *farm, span key, record *found, buffer *value);
void dcache_visit(dcache *farm, uint8_t table_id, table_visitor *visit, void *context);

/* See table_pin. */
void dcache_pin(dcache *farm, table_pin *pin, span key);
void dcache_unpin(dcache *farm, table_pin *pin);

/* Whether application state that this node's table lacks is missing from the whole farm. */
bool dcache_holds_all_state(const dcache *farm);
/* Whether a write to this key is sure to get a later version than the record that it replaces, with
 * no look-up first. */
bool dcache_can_write_at_once(const dcache *farm, span key);
/* Whether every known member is alive, or is a proxy that has left, so that none is making writes
 * out of this node's sight. */
bool dcache_hears_everyone(const dcache *farm);

/* One loop's access to the farm. The requests made in one turn of the loop go to the farm thread as
 * one batch. Open, use and close it on that loop's thread, or while that loop is not running. */
typedef struct dcache_client dcache_client;

dcache_client *dcache_client_open(dcache *farm, event_loop *loop);

/* Cancels the waits that remain. */
void dcache_client_close(dcache_client *client);

typedef enum dcache_result {
    DCACHE_DONE,        /* a write is acknowledged, or needs no more; a look-up found something */
    DCACHE_WAITING,     /* `done` will be called, unless the wait is cancelled */
    DCACHE_UNCONFIRMED, /* nobody answered in time, or none can; a write holds here and spreads */
    DCACHE_ABSENT,      /* UPDATE found no live record here; a look-up found none anywhere */
    DCACHE_FULL,
    DCACHE_INVALID, /* beyond the limits in record.h */
} dcache_result;

typedef struct dcache_wait dcache_wait;

/* Called on the client's loop, never from inside a dcache call. It may free or reuse the wait. */
typedef void dcache_done(dcache_wait *wait, dcache_result result);

/* A request in flight. It lies inside its owner, who zeroes it and sets the first three fields. */
struct dcache_wait {
    dcache_done *done;
    uint64_t limit_ms; /* 0: `farm.ack_wait` for a session, `farm.confirm_wait` for any other write,
                          `farm.lookup_wait` for a look-up, but at least 500 ms for state */
    bool expects_more; /* other sessions will soon follow this one; see gathering.h */

    dcache_client *client; /* NULL unless in flight */
    uint64_t ticket;
    hash_entry entry;
    loop_timer deadline;
    span confirmed; /* while `done` runs for a confirmation: see dcache_order_is_held */
};

/* Does nothing to a wait that is not in flight. A cancelled write still spreads. */
void dcache_cancel(dcache_wait *wait);

/* Each write is in this node's table on return. `wait` may be NULL; unless the result is
 * DCACHE_WAITING there is nothing to wait for, and `done` is not called. See table.h. */
dcache_result dcache_add(dcache_client *client, span key, span value, uint64_t ttl_ms,
                         dcache_wait *wait);
dcache_result dcache_update(dcache_client *client, span key, span value, uint64_t ttl_ms,
                            dcache_wait *wait);
dcache_result dcache_delete(dcache_client *client, span key, uint64_t keep_ms, dcache_wait *wait);
dcache_result dcache_purge(dcache_client *client, uint8_t table_id, dcache_wait *wait);

/* Asks the second tier, and merges its answer into this node's table: read it with dcache_get. */
dcache_result dcache_look_up(dcache_client *client, span key, dcache_wait *wait);

/* What a revocation or a purge came to; call these from that wait's `done`. Every member, this one
 * too, is asked until the record is in force there or `farm.confirm_wait` is over. */

/* Whether it would outlast a restart of this node: the second tier has it or, among peers, another
 * member, unless there is no other. */
bool dcache_order_is_held(const dcache_wait *wait);

typedef void dcache_standing_visitor(void *context, span name, member_standing standing);

/* This node first. An address of `farm.join` that has never answered may count as a member; see
 * tally_visit. */
void dcache_visit_standings(const dcache_wait *wait, dcache_standing_visitor *visit, void *context);

/* A change to one of tables 2 to 14, as a subscriber is told of it. */
typedef struct dcache_change {
    dcache *farm;
    record item;
} dcache_change;

typedef struct dcache_subscription dcache_subscription;

/* Must be quick, and must not subscribe or unsubscribe. It may read the dcache. */
typedef void dcache_subscriber(void *context, const dcache_change *change);

/* Tells `changed` of the table's live records, from inside this call, and from then on of every
 * write to it, this node's too, on the farm thread. Calls never overlap; a record may be told
 * twice. Any thread. */
dcache_subscription *dcache_subscribe(dcache *farm, uint8_t table_id, dcache_subscriber *changed,
                                      void *context);

/* Sends up to BROADCAST_PAYLOAD_MAX bytes to every other node; see broadcast.h. It never waits, and
 * drops the message if the farm thread is behind. */
void dcache_broadcast(dcache_client *client, broadcast_kind kind, span payload);

/* False on a single node. Any thread. */
bool dcache_can_broadcast(const dcache *farm);

/* Called as a dcache_subscriber is, and under the same rules. */
typedef void dcache_receiver(void *context, const farm_broadcast *message);

/* Tells `received` of the other nodes' broadcasts of one kind, on the farm thread. Any thread. */
dcache_subscription *dcache_subscribe_broadcasts(dcache *farm, broadcast_kind kind,
                                                 dcache_receiver *received, void *context);

/* Once this returns the subscriber is not running, and is not called again. Accepts NULL. */
void dcache_unsubscribe(dcache_subscription *subscription);

/* Takes over `fd`. Called as a dcache_subscriber is. */
typedef void dcache_stream_taker(void *context, int fd, const address *from);

/* Shares the TCP port of `farm.listen` with the role: `take` gets each connection that begins with
 * ROLE_STREAM_MARK, after that byte. Call it before dcache_start, and with NULL to end that. */
void dcache_take_streams(dcache *farm, dcache_stream_taker *take, void *context);

/* A change is in force on this node when its subscribers have returned. One that needs longer takes
 * a hold, and releases it later from any thread. */
typedef struct dcache_hold dcache_hold;

dcache_hold *dcache_hold_take(const dcache_change *change);

/* Accepts NULL. */
void dcache_hold_release(dcache_hold *hold);

/* The farm thread's loop_busy_us. Any thread. */
uint64_t dcache_busy_us(const dcache *farm);

typedef struct dcache_report {
    ARRAY_OF(farm_member) members; /* this node first */
    table_usage usage;
    const char *tier;    /* "none", "peers", "repositories" or "redis" */
    const char *trouble; /* NULL, or what is wrong with the tier, the disk, a clock or the waits */
    int64_t clock_offset_ms; /* of the member whose clock is furthest from ours: its lead */
    size_t key_count;
    bool changing_key; /* records in Redis or on disk are still being resealed */
} dcache_report;

/* The farm as of a moment ago, in `arena`. Any thread. */
dcache_report dcache_report_make(dcache *farm, memory_arena *arena);
