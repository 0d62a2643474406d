/* What stands behind a node's own table. There are two kinds: the farm's repositories (or, with
 * none, its peers), and Redis. A tier puts what it receives into the table with table_merge.
 *
 * It is opened on the main thread, before the farm thread runs, and closed there after that thread
 * has ended. Every other call, either way, is made on the farm thread. The host's functions may be
 * called from inside the tier's, and never call the tier back. */
#pragma once

#include "base/event/loop.h"
#include "dcache/records/table.h"
#include "dcache/tier/broadcast.h"
#include "dcache/tier/member.h"
#include "dcache/tier/options.h"

typedef struct farm_keys farm_keys;
typedef struct second_tier second_tier;
typedef struct tier_host tier_host;

/* Names a request, and is answered at most once. The asker keeps its own time limit, so a tier may
 * forget a ticket when it must bound a queue. 0 means that nobody waits. */
typedef uint64_t tier_ticket;

typedef enum tier_answer {
    TIER_DONE,        /* a write is acknowledged; a look-up has merged a record or a tombstone */
    TIER_MISSING,     /* all who were asked lack the key */
    TIER_FULL,        /* the write was refused for lack of room */
    TIER_UNAVAILABLE, /* nobody who could answer is alive */
} tier_answer;

/* The node, as its tier sees it. It outlives the tier. */
struct tier_host {
    event_loop *loop;
    record_table *table;
    _Atomic uint64_t id; /* this node's farm_member.id, which a replicator keeps equal to its
 communicator's */
    const char *name;
    farm_role role;
    const _Atomic uint64_t *lookup_wait_ms; /* `farm.lookup_wait`, which a reload may change */

    void (*answer)(tier_host *host, tier_ticket ticket, tier_answer answer);

    /* A member has said yes to ask_in_force. May be repeated. */
    void (*confirm)(tier_host *host, tier_ticket ticket, uint64_t member_id);

    /* Someone that ask_in_force cannot ask: see tally_report. May be repeated. */
    void (*report_member)(tier_host *host, tier_ticket ticket, const farm_member *member);

    /* For answering another node's ask_in_force: whether this version or a later one is here and
     * has taken effect. */
    bool (*is_in_force)(tier_host *host, span key, record_version version);

    /* For a tier that learns of members only when it asks: it has stored the write that this
     * ask_in_force is about, and has listed every member since. */
    void (*members_are_current)(tier_host *host, tier_ticket ticket);

    /* Subscribers' holds are numbered. All that has been merged is in force once the holds up to
     * the last one taken have ended. */
    uint64_t (*last_hold)(tier_host *host);
    bool (*holds_have_ended)(tier_host *host, uint64_t last_hold);

    /* Another node's broadcast, of any kind. */
    void (*take_broadcast)(tier_host *host, const farm_broadcast *message);

    /* Whether anything here takes broadcasts, for a tier that must ask for them. May be NULL. */
    bool (*hears_broadcasts)(tier_host *host);

    /* Takes over a connection to `farm.listen` that is for the role. NULL if it takes none. */
    void (*take_stream)(tier_host *host, int fd, const address *from);

    /* Something in tier_status, or a member's state, has changed. */
    void (*changed)(tier_host *host);

    /* A repository acknowledges only what is safe. After merging, note `merged_mark`; acknowledge
     * once `saved_mark` has reached it. Sessions do not move the marks, and on a node with no disk
     * both stay 0. */
    uint64_t merged_mark, saved_mark;
};

typedef struct tier_status {
    bool ready;          /* it has caught up, or has found nobody to catch up from */
    bool lacks_past;     /* a repository has turned up since, and this node has synced with none */
    bool lacks_state;    /* the farm has application state for which this node has no room */
    bool acknowledges;   /* someone is alive whose acknowledgement a session should wait for */
    bool answers;        /* someone is alive who could answer a look-up */
    bool holds_state;    /* others keep all application state, so a proxy may evict its copy */
    bool has_repository; /* alive or not, or declared by `farm.second_tier` */
    bool hears_repository;   /* another node that is one is alive */
    bool may_lack_state;     /* only the second tier can say that a record does not exist */
    bool knows_past;         /* no repository is likely to turn up with records not seen here */
    int64_t clock_offset_ms; /* how far the clock of a tier that is no member is ahead of ours */
    size_t state_room_bytes; /* the least among those who must keep state; SIZE_MAX if unknown */
    farm_source source;      /* the best so far */
    const char *trouble;     /* NULL, or what is wrong; valid until the tier next runs */
    bool changing_key;       /* it may hold records that the first farm key cannot read */
    uint64_t round_trip_ms;  /* to a tier that is no member */
} tier_status;

typedef void tier_member_visitor(void *context, const farm_member *member);

/* No pointer among the arguments outlives its call. */
typedef struct tier_methods {
    void (*start)(second_tier *tier);

    /* Sends a record that is in the local table already. It is TIER_DONE once the live repositories
     * have it or, in a farm that has none, the live peers; at once if this node is the only
     * repository, or the whole farm. With every repository dead it still goes to the peers, and is
     * TIER_UNAVAILABLE. */
    void (*write)(second_tier *tier, const record *item, tier_ticket ticket);

    /* Ends a batch of calls: sends what has gathered. */
    void (*flush)(second_tier *tier);

    /* Asks the repositories or, with none alive, the peers. The first hit answers. */
    void (*look_up)(second_tier *tier, span key, tier_ticket ticket);

    /* Asks every other member, once, whether a write of this node's is in force there. The host
     * asks again, with the same ticket, until all have said yes or its time is up. */
    void (*ask_in_force)(second_tier *tier, span key, record_version version, tier_ticket ticket);

    /* Sends to every other member, once. May be NULL. */
    void (*broadcast)(second_tier *tier, broadcast_kind kind, span payload);

    /* The host's `saved_mark` has moved, or something has come into force. May be NULL. */
    void (*host_advanced)(second_tier *tier);

    /* Takes up a changed key file. */
    void (*set_keys)(second_tier *tier, const farm_keys *keys);

    tier_status (*status)(second_tier *tier);

    /* Every member but this node. */
    void (*visit_members)(second_tier *tier, tier_member_visitor *visit, void *context);

    /* While paused, a tier leaves this node's place in the farm to a successor, and gets no other
     * call but `close`. That then says no farewell, and may come on the farm thread. */
    void (*pause)(second_tier *tier, bool is_paused);

    /* Sends what it can without waiting, and frees the tier, started or not. */
    void (*close)(second_tier *tier);
} tier_methods;

/* The first member of each kind's own struct. */
struct second_tier {
    const tier_methods *methods;
};

/* Binds `options->listen`. Neither keeps a pointer into `options` or `keys`. */
MUST_USE second_tier *repository_tier_open(tier_host *host, const farm_options *options,
                                           const farm_keys *keys, fault *why);
MUST_USE second_tier *redis_tier_open(tier_host *host, const farm_options *options,
                                      const farm_keys *keys, fault *why);
