/* Peers that send TLS's own messages without end. */
#include "base/tls/connection_private.h"
#include "tests/unit/proxy/tls/rig.h"
#include "tests/unit/unit.h"

typedef struct scene {
    rig *node;
    tls_client *client;
    rig_pair pair;
} scene;

static void scene_open(scene *made, const char *version) {
    fault why;
    made->node = rig_open("tls: {max_version: %s, groups: X25519}, sites: [{cert: %s}]", version,
                          rig_make_certificate("DNS:a.test"));
    made->client = tls_client_create(&(tls_client_options){.skip_verify = true}, &why);
    REQUIRE(made->client);
    rig_pair_open(&made->pair, made->node, made->client, "a.test");
    REQUIRE(rig_pair_shake(&made->pair));
}

static void scene_close(scene *made) {
    rig_pair_close(&made->pair);
    tls_client_free(made->client);
    rig_close(made->node);
}

static void ask_to_renegotiate(rig_end *from, size_t times) {
    SSL *connection = from->tls->ssl;
    SSL_clear_options(connection, SSL_OP_NO_RENEGOTIATION);
    for (size_t i = 0; i < times; i++) {
        REQUIRE(SSL_renegotiate(connection) == 1);
        SSL_do_handshake(connection);
    }
    REQUIRE(tls_connection_flush(rig_turn(from)) == IO_OK);
}

TEST(test_client_that_asks_to_renegotiate_is_told_no) {
    scene made;
    scene_open(&made, "1.2");
    ask_to_renegotiate(&made.pair.client, 1);
    CU_ASSERT_EQUAL(tls_connection_read(rig_turn(&made.pair.server), &(buffer){0}, 1), IO_WAIT);
    CU_ASSERT_EQUAL(tls_connection_read(rig_turn(&made.pair.client), &(buffer){0}, 1), IO_FAILED);
    CHECK_CONTAINS(tls_connection_error(made.pair.client.tls), "no renegotiation");
    scene_close(&made);
}

/* Both sides share this guard. OpenSSL repeats the request only as a server. */
TEST(test_refusals_to_renegotiate_do_not_pile_up_for_a_peer_that_never_reads) {
    scene made;
    scene_open(&made, "1.2");
    rig_end *asked = &made.pair.client;
    io_status status = IO_WAIT;
    for (int round = 0; round < 100 && status == IO_WAIT; round++) {
        ask_to_renegotiate(&made.pair.server, 10);
        rig_turn(asked);
        asked->sock.watch.writable = false;
        status = tls_connection_read(asked->tls, &(buffer){0}, 1);
    }
    CU_ASSERT_EQUAL(status, IO_FAILED);
    CHECK_CONTAINS(tls_connection_error(asked->tls), "keeps asking to renegotiate");
    CU_ASSERT(buffer_size(&asked->sock.out) < 8 * KIB);
    scene_close(&made);
}

/* The server can read them and the request behind them, but cannot send. */
static void send_key_updates(scene *made, int kind) {
    rig_end *client = &made->pair.client;
    while (buffer_size(&client->sock.out) < 80 * KIB) {
        REQUIRE(SSL_key_update(client->tls->ssl, kind) == 1);
        REQUIRE(SSL_do_handshake(client->tls->ssl) == 1);
    }
    tls_connection_write(client->tls, SPAN("ask"), SPAN(""));
    REQUIRE(tls_connection_flush(rig_turn(client)) == IO_OK);
    rig_turn(&made->pair.server);
    made->pair.server.sock.watch.writable = false;
}

/* Some versions of OpenSSL answer each at once, and others only before their next write. */
TEST(test_answers_to_key_updates_do_not_pile_up_for_a_peer_that_never_reads) {
    scene made;
    scene_open(&made, "1.3");
    send_key_updates(&made, SSL_KEY_UPDATE_REQUESTED);
    buffer got = {0};
    for (int turn = 0; turn < 10; turn++)
        tls_connection_read(made.pair.server.tls, &got, 1);
    CU_ASSERT(buffer_size(&made.pair.server.sock.out) < 40 * KIB);
    buffer_free(&got);
    scene_close(&made);
}

TEST(test_flood_of_key_updates_yields_the_thread) {
    scene made;
    scene_open(&made, "1.3");
    send_key_updates(&made, SSL_KEY_UPDATE_NOT_REQUESTED);
    rig_end *server = &made.pair.server;
    buffer got = {0};
    size_t turns = 0;
    for (; tls_connection_read(server->tls, &got, 1) == IO_WAIT; turns++) {
        REQUIRE(list_is_linked(&made.node->idle.link)); /* it has asked for another turn */
        task_cancel(&made.node->idle);
    }
    CU_ASSERT(turns > 0);
    CHECK_SPAN(buffer_span(&got), "ask");
    buffer_free(&got);
    scene_close(&made);
}
