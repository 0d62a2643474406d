#include "balancer/quic_flows.h"

#include "base/core/memory.h"

void quic_flows_init(quic_flows *flows, quic_routing *shared) {
    *flows = (quic_flows){.shared = shared};
    list_init(&flows->routes);
    list_init(&flows->by_age);
    list_init(&flows->orphans);
}

/* The flow still counts towards the limit. */
static void flow_detach(quic_flows *flows, quic_flow *flow) {
    hash_map_remove(&flows->by_id, &flow->entry);
    list_remove(&flow->link);
    flow->route->target->flows--;
    flow->route = NULL;
}

void quic_flows_remove(quic_flows *flows, quic_flow *flow) {
    flow_detach(flows, flow);
    flows->shared->flows--;
    free(flow);
}

bool quic_flows_take_orphan(quic_flows *flows, quic_flow *orphan) {
    list *link = list_pop_front(&flows->orphans);
    if (!link)
        return false;
    quic_flow *flow = CONTAINER_OF(link, quic_flow, link);
    *orphan = *flow;
    flows->shared->flows--;
    free(flow);
    return true;
}

static void route_end(quic_flows *flows, quic_route *route) {
    if (route->is_dead)
        return;
    route->is_dead = true;
    hash_map_remove(&flows->live_routes, &route->by_address);
    LIST_EACH (link, &flows->by_age) {
        quic_flow *flow = CONTAINER_OF(link, quic_flow, link);
        if (flow->route == route && route->target->is_dead) {
            flow_detach(flows, flow);
            list_push_back(&flows->orphans, link);
        } else if (flow->route == route) {
            quic_flows_remove(flows, flow);
        }
    }
}

static void route_free(quic_flows *flows, quic_route *route) {
    route_end(flows, route);
    list_remove(&route->link);
    quic_id_codec_free(&route->codec);
    quic_target_release(route->target);
    free(route);
}

static bool has_route_for(const quic_flows *flows, const quic_target *target) {
    if (!target->is_dead)
        return quic_flows_route_at(flows, &target->at) != NULL;
    LIST_EACH (link, &flows->routes)
        if (CONTAINER_OF(link, quic_route, link)->target == target)
            return true;
    return false;
}

static void route_add(quic_flows *flows, quic_target *target) {
    quic_route *route = NEW(quic_route);
    route->target = quic_target_hold(target);
    route->is_dead = target->is_dead;
    quic_id_codec_init(&route->codec, QUIC_ID_RELAYED, &target->key);
    list_push_back(&flows->routes, &route->link);
    if (!route->is_dead)
        hash_map_insert(&flows->live_routes, &route->by_address,
                        address_key_of(&route->key, &target->at));
}

/* A target dies or leaves the list before another at its address enters it, so under the lock an
 * address has one live route at most. */
void quic_flows_refresh(quic_flows *flows) {
    quic_routing *shared = flows->shared;
    pthread_mutex_lock(&shared->lock);
    LIST_EACH (link, &flows->routes) {
        quic_route *route = CONTAINER_OF(link, quic_route, link);
        if (!route->target->is_listed)
            route_free(flows, route);
        else if (route->target->is_dead)
            route_end(flows, route);
    }
    for (size_t i = 0; i < shared->count; i++)
        if (!has_route_for(flows, shared->targets[i]))
            route_add(flows, shared->targets[i]);
    pthread_mutex_unlock(&shared->lock);
}

quic_route *quic_flows_route_at(const quic_flows *flows, const address *at) {
    address_key key;
    hash_entry *entry = hash_map_find(&flows->live_routes, address_key_of(&key, at));
    return entry ? CONTAINER_OF(entry, quic_route, by_address) : NULL;
}

static bool route_made(quic_route *route, span id, uint16_t *worker) {
    quic_id_owner owner;
    if (!quic_id_decode(&route->codec, id, &owner))
        return false;
    *worker = owner.worker;
    return true;
}

static bool is_reached(const quic_target *target, uint16_t backend_port) {
    return backend_port > 0 ? address_port(&target->at) == backend_port
                            : target->is_backend_address;
}

quic_route *quic_flows_route_of(quic_flows *flows, span id, uint16_t backend_port,
                                quic_route *likely, uint16_t *worker) {
    if (!quic_id_has_form(id, QUIC_ID_RELAYED))
        return NULL;
    if (likely && route_made(likely, id, worker))
        return likely;
    quic_route *dead = NULL;
    bool is_alive = false;
    LIST_EACH (link, &flows->routes) {
        quic_route *route = CONTAINER_OF(link, quic_route, link);
        if (!route_made(route, id, worker))
            continue;
        if (route->is_dead)
            dead = route;
        else if (is_reached(route->target, backend_port))
            return route;
        else
            is_alive = true;
    }
    return is_alive ? NULL : dead; /* a reset would give a live connection's token away */
}

quic_flow *quic_flows_find(const quic_flows *flows, span id) {
    hash_entry *entry = hash_map_find(&flows->by_id, id);
    return entry ? CONTAINER_OF(entry, quic_flow, entry) : NULL;
}

quic_flow *quic_flows_add(quic_flows *flows, span id, quic_route *route, uint64_t limit) {
    ASSERT(id.size == QUIC_ID_SIZE && !route->is_dead);
    if (flows->shared->flows >= limit) {
        if (list_is_empty(&flows->by_age))
            return NULL;
        quic_flows_remove(flows, CONTAINER_OF(flows->by_age.next, quic_flow, link));
    }
    quic_flow *flow = NEW(quic_flow);
    flow->route = route;
    memcpy(flow->id, id.data, id.size);
    hash_map_insert(&flows->by_id, &flow->entry, span_make(flow->id, id.size));
    list_push_back(&flows->by_age, &flow->link);
    route->target->flows++;
    flows->shared->flows++;
    return flow;
}

void quic_flows_touch(quic_flows *flows, quic_flow *flow, uint64_t now_ms) {
    flow->used_ms = now_ms;
    list_remove(&flow->link);
    list_push_back(&flows->by_age, &flow->link);
}

void quic_flows_expire(quic_flows *flows, uint64_t before_ms) {
    LIST_EACH (link, &flows->by_age) {
        quic_flow *flow = CONTAINER_OF(link, quic_flow, link);
        if (flow->used_ms >= before_ms)
            break;
        quic_flows_remove(flows, flow);
    }
}

void quic_flows_free(quic_flows *flows) {
    quic_flows_expire(flows, UINT64_MAX);
    LIST_EACH (link, &flows->routes)
        route_free(flows, CONTAINER_OF(link, quic_route, link));
    for (quic_flow orphan; quic_flows_take_orphan(flows, &orphan);)
        continue;
    hash_map_free(&flows->live_routes);
    hash_map_free(&flows->by_id);
}
