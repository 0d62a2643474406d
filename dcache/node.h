/* The inside of a dcache, for its own files: main_thread.c (the main thread's side), client.c (any
 * loop's), farm_thread.c and confirmation.c (the farm thread's), and node.c (any thread's). */
#pragma once

#include "base/core/clock.h"
#include "dcache/journal.h"
#include "dcache/thread_message.h"
#include "dcache/tier/second_tier.h"
#include "dcache/tier/tally.h"

#include <pthread.h>

/* The second tier and, where that is Redis, the peers on this segment. */
enum { NODE_TIERS_MAX = 2 };

/* What the farm thread last learnt from the tiers, for other threads to decide by. */
typedef struct node_tier_summary {
    atomic_bool ready, lacks_past, acknowledges, answers, hears_everyone;
    atomic_bool has_repository, may_lack_state;
    _Atomic int64_t clock_offset_ms; /* see dcache_report */

    /* As last reported, with what clients have written and deleted since, and when they last did.
     */
    _Atomic size_t state_room_bytes;
    _Atomic uint64_t room_claimed_ms;

    _Atomic farm_source source;
} node_tier_summary;

typedef struct node_waits {
    _Atomic uint64_t ack_ms, lookup_ms, confirm_ms;
    _Atomic uint64_t
        patient_until_ms; /* a successor is joining the farm: wait that long at least */
} node_waits;

/* See subscriptions.h. */
typedef struct subscriptions {
    pthread_mutex_t call_lock; /* held while a subscriber runs */
    list subscribers;
    pthread_mutex_t hold_lock;
    list holds; /* oldest first */
    _Atomic uint64_t holds_taken;
    loop_task *released; /* posted when a hold ends */
} subscriptions;

typedef struct predecessor_links predecessor_links;
typedef struct successor_link successor_link;

struct dcache {
    /* Fixed before the farm thread starts. */
    tier_host host; /* its marks belong to the farm thread */
    char name[FARM_NAME_SIZE];
    address advertised;
    bool uses_redis, is_in_farm, was_inherited;
    uint64_t opened_wall_ms;
    predecessor_links *predecessors;
    successor_link *successor;
    dcache_journal journal; /* all zero with no disk */

    /* The main thread's. */
    struct fixed_options *fixed;
    struct staged_reload *staged;
    pthread_t thread;
    bool started;

    /* The farm thread's. Other threads post the first four tasks. */
    loop_task take_inbox, take_keys, advance, stop;
    loop_task refresh_tier_summary, refresh_members, wake_clients, revoke_again;
    loop_timer tick;
    second_tier *tiers[NODE_TIERS_MAX]; /* an upgrade replaces them; see successor_link.h */
    _Atomic size_t tier_count;
    tier_status statuses[NODE_TIERS_MAX];
    uint64_t system_mark; /* the journal's mark for the latest record of the system class */
    buffer unsaved_answers;
    list confirmations;
    tier_ticket confirmation_requests;
    uint64_t revoked_all_ms; /* when this node was last told to revoke all; 0 if never */
    unsigned revoke_repeats; /* how often it has revoked again since */
    bool must_revoke_again;
    clock_watch wall;
    uint64_t followed_id; /* `host.id` as of the last tick */
    bool has_advice;

    /* Any thread's. */
    node_tier_summary tier_summary;
    node_waits waits;
    subscriptions subscriptions;
    dcache_stream_taker *stream_taker; /* these two are under the subscriptions' `call_lock` */
    void *stream_context;
    _Atomic uint64_t saved_mark, purge_count;
    _Atomic uint64_t time_jumps;           /* after each, this process may be a copy of another */
    uint64_t purge_ring, purge_ring_jumps; /* of the one loop that purges */

    pthread_mutex_t inbox_lock;
    buffer inbox;
    _Atomic size_t inbox_bytes;

    pthread_mutex_t clients_lock;
    list clients;
    uint64_t clients_opened;

    /* Only the farm thread changes `members`, so it reads them with no lock. */
    pthread_mutex_t report_lock;
    farm_keys keys;
    buffer members; /* of farm_member; this node is not among them */
    fault tier_trouble, disk_trouble;
    uint32_t disk_key_id;                 /* the only key that the disk needs, or 0 */
    bool tier_changing_key, keys_are_new; /* the tiers have yet to be given new keys */
};

static inline const farm_member *node_members(const dcache *farm, size_t *count) {
    *count = buffer_size(&farm->members) / sizeof(farm_member);
    return *count > 0 ? (const void *)buffer_span(&farm->members).data : NULL;
}

/* For the farm thread. The view points to `self`, which it fills. */
tally_view node_view(const dcache *farm, farm_member *self);

table_time node_time_for_write(dcache *farm);

/* Sets up the host and the tasks. */
void farm_thread_prepare(dcache *farm);
void *farm_thread_run(void *node);
void farm_thread_observe_merges(dcache *farm);

/* Passes a request to the tiers; a write must be in the table already. Flush after a batch. */
void farm_thread_serve(dcache *farm, const thread_message *request);
void farm_thread_flush_tiers(dcache *farm);

/* For an old process's broadcast, which is news to this node as well as to the others. */
void farm_thread_relay_broadcast(dcache *farm, broadcast_kind kind, span payload);

/* Hands an answer to the client whose ticket it is, if that is still open. The `wake_clients` task
 * then wakes it, once for all that one ACK has answered. */
void client_deliver(dcache *farm, tier_ticket ticket, dcache_result result, span confirmed);
task_function clients_wake;

void confirmation_begin(dcache *farm, const record *item, tier_ticket ticket);
void confirmation_add_member(dcache *farm, tier_ticket ticket, uint64_t member_id);
void confirmation_report_member(dcache *farm, tier_ticket ticket, const farm_member *member);
void confirmation_trust_members(dcache *farm, tier_ticket ticket);

bool confirmations_await_revoke_all(const dcache *farm);

/* Looks again at whether each confirmation is complete. */
void confirmations_review(dcache *farm);

/* Ends them unanswered, and appends the requests that began them. */
void confirmations_withdraw(dcache *farm, buffer *requests);
void confirmations_abandon(dcache *farm);
