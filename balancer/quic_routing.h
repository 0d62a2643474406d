/* What the main thread tells the workers about QUIC: which proxies there are, and the keys by which
 * their connection IDs are known. The role owns it, and it outlives the workers. */
#pragma once

#include "base/event/loop.h"
#include "base/quic/relay_message.h"

#include <pthread.h>

enum {
    QUIC_PORTS_MOST = 1024,       /* addresses that are greeted */
    QUIC_DEAD_TARGETS_MOST = 256, /* proxies that are remembered after their death */
    QUIC_TARGETS_MOST = QUIC_PORTS_MOST + QUIC_DEAD_TARGETS_MOST,
    /* No connection is taken to outlive this much silence: the client's NAT would not. */
    QUIC_SILENCE_MOST_MS = 5 * 60 * 1000,
};

/* A proxy at one address, from its start to its death. An upgrade does not end it. */
typedef struct quic_target {
    address at;
    quic_id_key key;
    _Atomic size_t holders;
    _Atomic uint64_t flows;
    atomic_bool is_accepting, is_dead;
    atomic_bool is_listed;          /* in `targets` */
    atomic_bool is_backend_address; /* and not only where a listener's `backend_port` leads */
    uint64_t died_ms;               /* the main thread's */
} quic_target;

quic_target *quic_target_hold(quic_target *target);
void quic_target_release(quic_target *target);

typedef struct quic_routing {
    quic_reset_key secret; /* never changes once a worker runs */
    _Atomic uint64_t flows;

    pthread_mutex_t lock; /* the main thread needs it only to change the rest */
    quic_target *targets[QUIC_TARGETS_MOST];
    size_t count;
    ARRAY_OF(loop_task *) watchers; /* posted when a target is added, dies or is removed */
} quic_routing;

void quic_routing_init(quic_routing *shared);
void quic_routing_free(quic_routing *shared);

/* These belong to the main thread. A watcher must last until it is taken off again. */
void quic_routing_watch(quic_routing *shared, loop_task *watcher);
void quic_routing_unwatch(quic_routing *shared, loop_task *watcher);

/* At most QUIC_PORTS_MOST may be alive. The result lasts until it is declared dead or removed. */
quic_target *quic_routing_add(quic_routing *shared, const address *at, const quic_id_key *key);

/* Has the workers reset its clients, and answer its IDs with resets from now on. */
void quic_routing_declare_dead(quic_routing *shared, quic_target *target, uint64_t now_ms);

/* Forgets a target and its flows, and resets nobody. */
void quic_routing_remove(quic_routing *shared, quic_target *target);

/* Removes those that have been dead for QUIC_SILENCE_MOST_MS. */
void quic_routing_expire(quic_routing *shared, uint64_t now_ms);

/* An address as a key for a hash_map. */
typedef struct address_key {
    uint8_t bytes[18];
} address_key;

span address_key_of(address_key *key, const address *at);
