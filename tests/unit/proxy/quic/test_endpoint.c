#include "proxy/quic/endpoint.h"

#include "base/net/udp_group.h"
#include "proxy/quic/service.h"
#include "tests/unit/base/net/udp_peer.h"
#include "tests/unit/unit.h"

enum { WORKERS = 4 };

/* A proxy whose workers share one loop. Its front end accepts one connection. */
typedef struct stand_in {
    event_loop *loop;
    quic_service *service;
    address at;
    struct stand_in_worker {
        struct stand_in *proxy;
        quic_endpoint *endpoint;
    } workers[WORKERS];
    bool trusts, is_bound;
    quic_binding binding;
    uint8_t id[QUIC_ID_SIZE], token[QUIC_RESET_TOKEN_SIZE];
    quic_path path; /* of the last datagram */
    size_t received, refused;
} stand_in;

static void on_receive(quic_binding *binding, const quic_path *path, span datagram) {
    stand_in *proxy = CONTAINER_OF(binding, stand_in, binding);
    proxy->received++;
    proxy->path = *path;
    quic_endpoint_send(binding->endpoint, path, span_first(datagram, 1), 1);
}

static void on_begin(void *context, const quic_path *path, span datagram, bool may_accept) {
    (void)datagram;
    const struct stand_in_worker *worker = context;
    stand_in *proxy = worker->proxy;
    proxy->refused += !may_accept;
    if (!may_accept || proxy->is_bound)
        return;
    quic_binding_open(&proxy->binding, worker->endpoint, path, NULL);
    quic_binding_issue_id(&proxy->binding, proxy->id, proxy->token);
    proxy->is_bound = true;
    proxy->path = *path;
}

static bool on_trusts(void *context, const address *listener, const address *relay) {
    (void)listener, (void)relay;
    return ((struct stand_in_worker *)context)->proxy->trusts;
}

/* With port 0 it takes a free one. All have the same key for resets. */
static void proxy_open(stand_in *proxy, uint16_t port) {
    udp_peer finder = udp_peer_open("127.0.0.1");
    udp_peer_close(&finder);
    *proxy = (stand_in){loop_create(), quic_service_create(WORKERS, &(quic_reset_key){"farm"}),
                        .at = port ? loopback_address("127.0.0.1", port) : finder.at};
    fault why;
    REQUIRE(quic_service_reserve(proxy->service, &proxy->at, &why));
    quic_service_commit(proxy->service);
    quic_service_serve(proxy->service);
    for (size_t i = 0; i < WORKERS; i++) {
        quic_handler handler = {on_receive, on_begin, on_trusts, &proxy->workers[i]};
        proxy->workers[i].proxy = proxy;
        proxy->workers[i].endpoint = quic_endpoint_open(proxy->service, i, proxy->loop, &handler);
    }
}

static void connection_close(stand_in *proxy) {
    if (proxy->is_bound)
        quic_binding_close(&proxy->binding);
    proxy->is_bound = false;
}

static void proxy_close(stand_in *proxy) {
    connection_close(proxy);
    for (size_t i = 0; i < WORKERS; i++)
        quic_endpoint_close(proxy->workers[i].endpoint);
    quic_service_destroy(proxy->service);
    loop_destroy(proxy->loop);
}

/* Sends a first packet if `id` is NULL, and otherwise a short one. Returns the first answer. */
static span exchange(stand_in *proxy, udp_peer *from, const quic_relay_header *relay,
                     const uint8_t *id) {
    uint8_t packet[QUIC_INITIAL_LEAST] = {0xc0, 0, 0, 0, 1, 8};
    if (id) {
        packet[0] = 'A';
        memcpy(packet + 1, id, QUIC_ID_SIZE);
    }
    buffer datagram = {0};
    quic_relay_bytes header;
    if (relay)
        buffer_append(&datagram, quic_relay_header_write(&header, relay));
    buffer_append(&datagram, span_make(packet, id ? 50 : sizeof packet));
    udp_peer_send(from, &proxy->at, buffer_span(&datagram));
    buffer_free(&datagram);
    loop_settle(proxy->loop);
    return udp_peer_take(from);
}

static quic_relay_header relay_for(const char *client, uint16_t worker) {
    return (quic_relay_header){
        .worker = worker,
        .secret = {"the balancer's"},
        .client = {loopback_address(client, 5000), loopback_address("192.0.2.99", 443)}};
}

static bool resets(span datagram, const stand_in *owner) {
    return span_ends_with(datagram, span_make(owner->token, sizeof owner->token));
}

TEST(test_connection_stays_on_its_worker_whatever_address_its_client_has) {
    stand_in proxy;
    proxy_open(&proxy, 0);
    for (int i = 0; i < 20; i++) {
        udp_peer client = udp_peer_open("127.0.0.1");
        if (i == 0)
            exchange(&proxy, &client, NULL, NULL);
        CHECK_SPAN(exchange(&proxy, &client, NULL, proxy.id), "A");
        CU_ASSERT(address_equal(&proxy.path.client.peer, &client.at));
        udp_peer_close(&client);
    }
    proxy_close(&proxy);
}

TEST(test_reset_follows_a_close_and_a_restart) {
    stand_in proxy, restarted;
    proxy_open(&proxy, 0);
    udp_peer client = udp_peer_open("127.0.0.1");
    exchange(&proxy, &client, NULL, NULL);
    connection_close(&proxy);
    CU_ASSERT(resets(exchange(&proxy, &client, NULL, proxy.id), &proxy));
    proxy_close(&proxy);
    proxy_open(&restarted, address_port(&proxy.at));
    CU_ASSERT(resets(exchange(&restarted, &client, NULL, proxy.id), &proxy));
    proxy_close(&restarted);
    udp_peer_close(&client);
}

TEST(test_no_proxy_gives_away_the_token_of_a_live_connection) {
    quic_relay_header relay = relay_for("192.0.2.1", 1);
    const quic_relay_header *ways[] = {NULL, &relay};
    for (size_t begun = 0; begun < COUNT_OF(ways); begun++) {
        stand_in owner, other;
        proxy_open(&owner, 0);
        proxy_open(&other, 0);
        udp_peer client = udp_peer_open("127.0.0.1");
        exchange(&owner, &client, ways[begun], NULL);
        REQUIRE(owner.is_bound);
        for (size_t asked = 0; asked < COUNT_OF(ways); asked++) {
            for (relay.worker = 0; relay.worker < WORKERS; relay.worker++) {
                CU_ASSERT_FALSE(resets(exchange(&other, &client, ways[asked], owner.id), &owner));
                CU_ASSERT_FALSE(resets(exchange(&owner, &client, ways[asked], owner.id), &owner));
                CHECK_SPAN(udp_peer_take(&client), "");
            }
        }
        CU_ASSERT_EQUAL(owner.received, 2 * WORKERS);
        udp_peer_close(&client);
        proxy_close(&owner);
        proxy_close(&other);
    }
}

TEST(test_balancer_is_believed_only_if_trusted_and_gets_the_replies_either_way) {
    stand_in proxy;
    proxy_open(&proxy, 0);
    udp_peer balancer = udp_peer_open("127.0.0.1"), forger = udp_peer_open("127.0.0.2");
    quic_relay_header relay = relay_for("192.0.2.1", 2), moved = relay_for("192.0.2.2", 2), read;
    exchange(&proxy, &balancer, &relay, NULL);
    CU_ASSERT(proxy.binding.endpoint == proxy.workers[2].endpoint);
    quic_path first = proxy.path;
    CU_ASSERT(address_equal(&first.client.peer, &balancer.at));

    span reply = exchange(&proxy, &balancer, &moved, proxy.id);
    CU_ASSERT(quic_relay_header_read(&reply, &read) && read.type == QUIC_RELAY_TO_CLIENT &&
              address_equal(&read.client.peer, &moved.client.peer));
    CHECK_SPAN(reply, "A");
    CU_ASSERT_FALSE(address_equal(&proxy.path.identity.peer, &first.identity.peer));
    exchange(&proxy, &forger, &relay, proxy.id);
    CU_ASSERT_FALSE(address_equal(&proxy.path.identity.peer, &first.identity.peer));

    proxy.trusts = true;
    exchange(&proxy, &balancer, &relay, proxy.id);
    CU_ASSERT(address_equal(&proxy.path.client.peer, &relay.client.peer) &&
              address_equal(&proxy.path.client.local, &relay.client.local));
    udp_peer_close(&balancer);
    udp_peer_close(&forger);
    proxy_close(&proxy);
}

TEST(test_port_that_a_reload_drops_closes_with_its_last_connection) {
    stand_in proxy;
    proxy_open(&proxy, 0);
    udp_peer client = udp_peer_open("127.0.0.1");
    exchange(&proxy, &client, NULL, NULL);
    quic_service_commit(proxy.service);
    exchange(&proxy, &client, NULL, NULL);
    CU_ASSERT_EQUAL(proxy.refused, 1);
    CHECK_SPAN(exchange(&proxy, &client, NULL, proxy.id), "A");

    udp_group taker;
    fault why;
    CU_ASSERT_FALSE(udp_group_listen(&taker, &proxy.at, 1, &why));
    connection_close(&proxy);
    loop_settle(proxy.loop);
    CU_ASSERT(udp_group_listen(&taker, &proxy.at, 1, &why));
    udp_group_close(&taker);
    udp_peer_close(&client);
    proxy_close(&proxy);
}
