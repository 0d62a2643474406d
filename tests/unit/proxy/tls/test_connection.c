#include "base/tls/connection_private.h"
#include "base/tls/memory.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/tls/record_size.h"
#include "tests/unit/proxy/tls/rig.h"
#include "tests/unit/unit.h"

enum { TLS_1_3_RECORD_EXTRA = 17 }; /* the content type and the tag */

typedef struct scene {
    rig *node;
    tls_client *client;
    rig_pair pair;
} scene;

static void prepare(scene *made, const char *version) {
    const char *path = rig_make_certificate("DNS:a.test,IP:127.0.0.1");
    fault why;
    made->node =
        rig_open("tls: {max_version: %s, groups: X25519}, sites: [{cert: %s}]", version, path);
    made->client = tls_client_create(&(tls_client_options){.ca_file = path}, &why);
    REQUIRE(made->client);
    rig_pair_open(&made->pair, made->node, made->client, "a.test");
}

static void connect_with(scene *made, const char *version) {
    prepare(made, version);
    REQUIRE(rig_pair_shake(&made->pair));
}

static bool reconnect(scene *made, const char *host) {
    rig_pair_close(&made->pair);
    rig_pair_open(&made->pair, made->node, made->client, host);
    return rig_pair_shake(&made->pair);
}

static void finish(scene *made) {
    rig_pair_close(&made->pair);
    tls_client_free(made->client);
    rig_close(made->node);
}

static const char *const versions[] = {"1.2", "1.3"};

/* The plaintext size of the record at the front of `*queue`. */
static size_t take_record(cursor *queue) {
    cursor_bytes(queue, 3);
    return cursor_vector(queue, 2).size - TLS_1_3_RECORD_EXTRA;
}

TEST(test_head_and_body_share_one_record) {
    scene made;
    connect_with(&made, "1.3");
    static const char body[2000];
    tls_connection_write(made.pair.server.tls, SPAN("head"), span_make(body, sizeof body));
    cursor queue = cursor_over(buffer_span(&made.pair.server.sock.out));
    CU_ASSERT_EQUAL(take_record(&queue), 2004);
    CU_ASSERT_EQUAL(queue.rest.size, 0);
    finish(&made);
}

TEST(test_records_start_small_and_grow_to_full_size) {
    scene made;
    connect_with(&made, "1.3");
    char *body = memory_zeroed(100, KIB);
    tls_connection_write(made.pair.server.tls, SPAN("head"), span_make(body, 100 * KIB));
    cursor queue = cursor_over(buffer_span(&made.pair.server.sock.out));
    size_t size = take_record(&queue);
    CU_ASSERT_EQUAL(size, RECORD_SIZE_PACKET);
    while (queue.rest.size > 0 && size < RECORD_SIZE_FULL)
        size = take_record(&queue);
    CU_ASSERT_EQUAL(size, RECORD_SIZE_FULL);
    free(body);
    finish(&made);
}

static void send_random_pieces(rig_end *from, rig_end *to, random_sequence *dice) {
    buffer sent = {0}, received = {0};
    for (size_t i = 0; i < 40000; i++)
        buffer_append_integer(&sent, random_next(dice), 8);
    span rest = buffer_span(&sent);
    while (buffer_size(&received) < buffer_size(&sent)) {
        span head = span_first(rest, random_below(dice, 3) * random_below(dice, 9000));
        span body = span_first(span_after(rest, head.size), random_below(dice, 40000));
        rest = span_after(rest, head.size + body.size);
        tls_connection_write(from->tls, head, body);
        REQUIRE(tls_connection_flush(rig_turn(from)) != IO_FAILED);
        io_status status = tls_connection_read(rig_turn(to), &received, random_below(dice, 40000));
        REQUIRE(status == IO_OK || status == IO_WAIT);
    }
    CU_ASSERT(span_equal(buffer_span(&sent), buffer_span(&received)));
    buffer_free(&sent);
    buffer_free(&received);
}

TEST(test_bytes_arrive_whole_and_an_idle_link_holds_no_buffer) {
    random_sequence dice = {1};
    for (size_t i = 0; i < COUNT_OF(versions); i++) {
        scene made;
        connect_with(&made, versions[i]);
        send_random_pieces(&made.pair.client, &made.pair.server, &dice);
        send_random_pieces(&made.pair.server, &made.pair.client, &dice);
        buffer nothing = {0};
        CU_ASSERT_EQUAL(tls_connection_read(rig_turn(&made.pair.server), &nothing, 1), IO_WAIT);
        CU_ASSERT(!nothing.block && !made.pair.server.sock.in.block &&
                  !made.pair.server.sock.out.block);
        finish(&made);
    }
}

TEST(test_orderly_end_is_told_from_a_cut_and_either_may_be_answered) {
    for (size_t i = 0; i < 2 * COUNT_OF(versions); i++) {
        bool is_orderly = i % 2;
        scene made;
        connect_with(&made, versions[i / 2]);
        rig_end *client = &made.pair.client, *server = &made.pair.server;
        tls_connection_write(client->tls, SPAN("ask"), SPAN(""));
        if (is_orderly)
            tls_connection_finish(client->tls);
        REQUIRE(tls_connection_flush(client->tls) == IO_OK);
        buffered_socket_shutdown(&client->sock);

        buffer got = {0};
        CU_ASSERT_EQUAL(tls_connection_read(rig_turn(server), &got, 99), IO_OK);
        CU_ASSERT_EQUAL(tls_connection_read(rig_turn(server), &got, 99),
                        is_orderly ? IO_END : IO_FAILED);
        CU_ASSERT_EQUAL(tls_connection_was_cut(server->tls), !is_orderly);
        tls_connection_write(server->tls, SPAN(""), SPAN("reply"));
        CU_ASSERT_EQUAL(tls_connection_flush(server->tls), IO_OK);
        CU_ASSERT_EQUAL(tls_connection_read(rig_turn(client), &got, 99), IO_OK);
        CHECK_SPAN(buffer_span(&got), "askreply");
        buffer_free(&got);
        finish(&made);
    }
}

TEST(test_altered_record_fails_the_link) {
    scene made;
    connect_with(&made, "1.3");
    tls_connection_write(made.pair.client.tls, SPAN("ask"), SPAN(""));
    made.pair.client.sock.out.block[6] ^= 1;
    REQUIRE(tls_connection_flush(made.pair.client.tls) == IO_OK);
    CU_ASSERT_EQUAL(tls_connection_read(rig_turn(&made.pair.server), &(buffer){0}, 9), IO_FAILED);
    CU_ASSERT_FALSE(tls_connection_was_cut(made.pair.server.tls));
    CHECK_CONTAINS(tls_connection_error(made.pair.server.tls), "bad record mac");
    finish(&made);
}

TEST(test_hello_may_begin_in_the_sockets_input_buffer) {
    scene made;
    prepare(&made, "1.3");
    REQUIRE(tls_connection_handshake(rig_turn(&made.pair.client)) == IO_WAIT);
    rig_turn(&made.pair.server);
    REQUIRE(buffered_socket_fill(&made.pair.server.sock, 7) == IO_OK);
    CU_ASSERT(rig_pair_shake(&made.pair));
    finish(&made);
}

TEST(test_peer_that_leaves_without_a_word_is_no_failure) {
    scene made;
    prepare(&made, "1.3");
    uint64_t failed = tls_totals_read().failed;
    buffered_socket_shutdown(&made.pair.client.sock);
    CU_ASSERT_EQUAL(tls_connection_handshake(rig_turn(&made.pair.server)), IO_END);
    finish(&made);
    CU_ASSERT_EQUAL(tls_totals_read().failed, failed);
}

TEST(test_client_checks_the_name_or_address) {
    scene made;
    connect_with(&made, "1.3");
    CHECK_SPAN(tls_connection_facts(made.pair.server.tls)->server_name, "a.test");
    REQUIRE(reconnect(&made, "a.test."));
    REQUIRE(reconnect(&made, "127.0.0.1"));
    CHECK_SPAN(tls_connection_facts(made.pair.server.tls)->server_name, "");
    static const char *const wrong[][2] = {
        {"b.test", "hostname mismatch"}, {"127.0.0.2", "IP address mismatch"}, {"", "no name"}};
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        CU_ASSERT_FALSE(reconnect(&made, wrong[i][0]));
        CHECK_CONTAINS(tls_connection_error(made.pair.client.tls), wrong[i][1]);
    }
    finish(&made);
}

TEST(test_client_refuses_an_unknown_issuer_unless_told_not_to_verify) {
    for (int skips = 0; skips < 2; skips++) {
        scene made;
        prepare(&made, "1.3");
        tls_client *first = made.client;
        fault why;
        tls_client_options options = {rig_make_certificate("DNS:other"), .skip_verify = skips};
        made.client = tls_client_create(&options, &why);
        CU_ASSERT_EQUAL(reconnect(&made, "a.test"), skips);
        tls_client_free(first);
        finish(&made);
    }
}

TEST(test_both_sides_resume_after_a_close_with_no_close_notify) {
    for (size_t i = 0; i < COUNT_OF(versions); i++) {
        scene made;
        connect_with(&made, versions[i]);
        span first = tls_connection_facts(made.pair.server.tls)->session_handle;
        char *handle = memory_copy(first.data, first.size);
        for (int again = 0; again < 3; again++) {
            REQUIRE(reconnect(&made, "a.test"));
            CU_ASSERT_TRUE(tls_connection_facts(made.pair.server.tls)->resumed);
            CHECK_SPAN(tls_connection_facts(made.pair.server.tls)->session_handle, handle);
        }
        free(handle);
        finish(&made);
    }
}

/* Before any test makes OpenSSL allocate. */
__attribute__((constructor)) static void use_our_allocator(void) {
    tls_memory_install();
}

static void exchange_number(rig_end *from, rig_end *to, size_t number) {
    buffer got = {0};
    tls_connection_write(from->tls, span_make(&number, sizeof number), SPAN(""));
    REQUIRE(tls_connection_flush(rig_turn(from)) == IO_OK);
    REQUIRE(tls_connection_read(rig_turn(to), &got, 99) == IO_OK);
    CU_ASSERT(span_equal(buffer_span(&got), span_make(&number, sizeof number)));
    buffer_free(&got);
}

TEST(test_interleaved_connections_keep_their_own_state) {
    enum { COUNT = 296 };
    scene made;
    connect_with(&made, "1.3");
    rig_pair *pairs = memory_zeroed(COUNT, sizeof *pairs);
    /* All begin before any ends, so that their handshakes overlap. */
    for (size_t i = 0; i < COUNT; i++) {
        rig_pair_open(&pairs[i], made.node, made.client, "a.test");
        REQUIRE(tls_connection_handshake(rig_turn(&pairs[i].client)) == IO_WAIT);
        REQUIRE(tls_connection_handshake(rig_turn(&pairs[i].server)) == IO_WAIT);
    }
    for (size_t i = 0; i < COUNT; i++)
        REQUIRE(rig_pair_shake(&pairs[i]));

    random_sequence dice = {2};
    for (size_t turn = 0; turn < 2000; turn++) {
        rig_pair *pair = &pairs[random_below(&dice, COUNT)];
        if (random_chance(&dice, 0.02)) {
            rig_pair_close(pair);
            rig_pair_open(pair, made.node, made.client, "a.test");
            REQUIRE(rig_pair_shake(pair));
        }
        exchange_number(&pair->client, &pair->server, turn);
        exchange_number(&pair->server, &pair->client, turn);
    }
    for (size_t i = 0; i < COUNT; i++)
        rig_pair_close(&pairs[i]);
    free(pairs);
    finish(&made);
}
