/* One worker's view of the QUIC targets, and the connection IDs that it has lately relayed to them:
 * its flows. An ID alone tells its target, so a flow may be dropped at any time. Flows save the
 * search for the key, let a drain know when it is done, and tell whom to reset when a proxy dies.
 * Belongs to that worker. No I/O. */
#pragma once

#include "balancer/quic_routing.h"
#include "base/core/hash_map.h"

/* A target, with its key ready for this worker. */
typedef struct quic_route {
    list link;
    hash_entry by_address; /* while it is alive */
    address_key key;
    quic_target *target;
    quic_id_codec codec;
    bool is_dead;
} quic_route;

typedef struct quic_flow {
    hash_entry entry;
    list link;
    quic_route *route;
    udp_ends client;
    uint64_t used_ms;
    uint16_t worker; /* the proxy's */
    uint8_t id[QUIC_ID_SIZE];
} quic_flow;

typedef struct quic_flows {
    quic_routing *shared;
    list routes;
    hash_map live_routes, by_id;
    list by_age;
    list orphans; /* flows whose proxy has died */
} quic_flows;

void quic_flows_init(quic_flows *flows, quic_routing *shared);
void quic_flows_free(quic_flows *flows);

/* Takes up the main thread's changes. */
void quic_flows_refresh(quic_flows *flows);

/* The live route to this address, or NULL. */
quic_route *quic_flows_route_at(const quic_flows *flows, const address *at);

/* The route whose key made `id`, or NULL: `likely` if it is that one, else a live one, or a dead
 * one if none lives. `likely` may be NULL. All the ports of a proxy have one key, but may serve
 * different sites, so a live route counts only if a listener with `backend_port`, which may be 0,
 * leads to it. */
quic_route *quic_flows_route_of(quic_flows *flows, span id, uint16_t backend_port,
                                quic_route *likely, uint16_t *worker);

quic_flow *quic_flows_find(const quic_flows *flows, span id);

/* `route` is alive. If the workers hold `limit` flows, this worker's oldest makes room; if it has
 * none, the result is NULL. Follow with quic_flows_touch. */
quic_flow *quic_flows_add(quic_flows *flows, span id, quic_route *route, uint64_t limit);
void quic_flows_touch(quic_flows *flows, quic_flow *flow, uint64_t now_ms);
void quic_flows_remove(quic_flows *flows, quic_flow *flow);

/* Removes the flows that were last used before `before_ms`. */
void quic_flows_expire(quic_flows *flows, uint64_t before_ms);

/* Moves out one of the orphans. False if there is none. */
MUST_USE bool quic_flows_take_orphan(quic_flows *flows, quic_flow *orphan);
