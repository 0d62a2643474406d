#include "balancer/quic_flows.h"

#include "base/core/random.h"
#include "tests/unit/base/net/udp_peer.h"
#include "tests/unit/unit.h"

typedef struct flow_rig {
    quic_routing shared;
    quic_flows flows;
    uint8_t id[QUIC_ID_SIZE];
} flow_rig;

static void rig_open(flow_rig *rig) {
    quic_routing_init(&rig->shared);
    quic_flows_init(&rig->flows, &rig->shared);
}

static void rig_close(flow_rig *rig) {
    quic_flows_free(&rig->flows);
    CU_ASSERT_EQUAL(rig->shared.flows, 0);
    quic_routing_free(&rig->shared);
}

static quic_route *route_add(flow_rig *rig, uint16_t port) {
    address at = loopback_address("192.0.2.1", port);
    quic_id_key key;
    random_secure(&key, sizeof key);
    quic_routing_add(&rig->shared, &at, &key);
    quic_flows_refresh(&rig->flows);
    quic_route *route = quic_flows_route_at(&rig->flows, &at);
    REQUIRE(route);
    return route;
}

static span id_of(flow_rig *rig, quic_route *route) {
    quic_id_encode(&route->codec, (quic_id_owner){.worker = 3}, rig->id);
    return span_make(rig->id, sizeof rig->id);
}

TEST(test_flows_are_bounded_and_a_dropped_one_is_still_routed) {
    flow_rig rig;
    rig_open(&rig);
    quic_route *other = route_add(&rig, 1), *route = route_add(&rig, 2);
    for (uint64_t now_ms = 0; now_ms < 100; now_ms++)
        quic_flows_touch(&rig.flows, quic_flows_add(&rig.flows, id_of(&rig, route), route, 10),
                         now_ms);
    CU_ASSERT(rig.shared.flows == 10 && route->target->flows == 10);
    quic_flows_expire(&rig.flows, 99);
    CU_ASSERT_EQUAL(rig.shared.flows, 1);
    quic_flows_expire(&rig.flows, 100);

    span id = span_make(rig.id, sizeof rig.id);
    uint16_t worker = 0;
    CU_ASSERT_PTR_NULL(quic_flows_find(&rig.flows, id));
    CU_ASSERT(quic_flows_route_of(&rig.flows, id, 2, other, &worker) == route && worker == 3);
    rig_close(&rig);
}

TEST(test_id_leads_only_to_the_port_that_its_listener_leads_to) {
    flow_rig rig;
    rig_open(&rig);
    quic_route *inner = route_add(&rig, 1);
    address at = loopback_address("192.0.2.1", 2);
    quic_target *outer = quic_routing_add(&rig.shared, &at, &inner->target->key);
    outer->is_backend_address = true;
    quic_flows_refresh(&rig.flows);
    span id = id_of(&rig, inner);
    uint16_t worker;
    CU_ASSERT(quic_flows_route_of(&rig.flows, id, 0, NULL, &worker)->target == outer);
    CU_ASSERT(quic_flows_route_of(&rig.flows, id, 1, NULL, &worker) == inner);

    quic_routing_declare_dead(&rig.shared, outer, 0);
    quic_flows_refresh(&rig.flows);
    CU_ASSERT_PTR_NULL(quic_flows_route_of(&rig.flows, id, 0, NULL, &worker));
    rig_close(&rig);
}

TEST(test_only_the_flows_of_a_dead_proxy_become_orphans) {
    flow_rig rig;
    rig_open(&rig);
    quic_route *routes[] = {route_add(&rig, 1), route_add(&rig, 2), route_add(&rig, 3)};
    for (size_t i = 0; i < COUNT_OF(routes); i++)
        quic_flows_add(&rig.flows, id_of(&rig, routes[i]), routes[i], 10);
    quic_routing_remove(&rig.shared, routes[1]->target);
    quic_routing_declare_dead(&rig.shared, routes[2]->target, 0);
    CU_ASSERT(route_add(&rig, 3) != routes[2]);

    quic_flow orphan;
    CU_ASSERT(quic_flows_take_orphan(&rig.flows, &orphan) &&
              memcmp(orphan.id, rig.id, sizeof rig.id) == 0);
    CU_ASSERT_FALSE(quic_flows_take_orphan(&rig.flows, &orphan));
    CU_ASSERT_EQUAL(rig.shared.flows, 1);
    rig_close(&rig);
}

TEST(test_dead_proxies_are_remembered_up_to_a_number_and_a_time) {
    flow_rig rig;
    rig_open(&rig);
    for (uint64_t now_ms = 0; now_ms < QUIC_DEAD_TARGETS_MOST + 5; now_ms++)
        quic_routing_declare_dead(&rig.shared, route_add(&rig, 1)->target, now_ms);
    quic_routing_expire(&rig.shared, QUIC_SILENCE_MOST_MS + 4);
    CU_ASSERT_EQUAL(rig.shared.count, QUIC_DEAD_TARGETS_MOST);
    quic_routing_expire(&rig.shared, QUIC_SILENCE_MOST_MS + 5);
    CU_ASSERT_EQUAL(rig.shared.count, QUIC_DEAD_TARGETS_MOST - 1);
    rig_close(&rig);
}
