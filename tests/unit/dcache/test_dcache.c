/* The public API, on a single node. */
#include "base/core/clock.h"
#include "dcache/purges.h"
#include "dcache/revocations.h"
#include "tests/unit/unit.h"

typedef struct single_node {
    event_loop *loop;
    dcache *farm;
    dcache_client *client;
    dcache_wait wait;
    dcache_result result;
    bool is_confirmed;
} single_node;

static void note_standing(void *node, span name, member_standing standing) {
    CHECK_SPAN(name, "solo");
    ((single_node *)node)->is_confirmed = standing == STANDING_CONFIRMED;
}

static void on_done(dcache_wait *wait, dcache_result result) {
    single_node *node = CONTAINER_OF(wait, single_node, wait);
    node->result = result;
    dcache_visit_standings(wait, note_standing, node);
    loop_stop(node->loop);
}

static void node_open(single_node *node, uint64_t confirm_wait_ms) {
    farm_options options = {.memory_bytes = 64 * MIB, .confirm_wait_ms = confirm_wait_ms};
    fault why;
    *node = (single_node){.loop = loop_create(), .wait.done = on_done};
    node->farm = dcache_open(&options, "solo", FARM_PROXY, &why);
    REQUIRE(node->farm);
    dcache_start(node->farm);
    node->client = dcache_client_open(node->farm, node->loop);
}

static void node_close(single_node *node) {
    dcache_client_close(node->client);
    dcache_close(node->farm);
    loop_destroy(node->loop);
}

static bool is_confirmed(single_node *node, dcache_result begun) {
    REQUIRE(begun == DCACHE_WAITING);
    loop_run(node->loop);
    return node->result == DCACHE_DONE && node->is_confirmed;
}

TEST(test_single_node_has_nothing_to_wait_for) {
    single_node node;
    node_open(&node, 30000);
    span key = SPAN("\1session");
    CU_ASSERT(dcache_is_ready(node.farm));
    CU_ASSERT_EQUAL(dcache_look_up(node.client, key, &node.wait), DCACHE_ABSENT);
    CU_ASSERT_EQUAL(dcache_update(node.client, key, SPAN("v"), 60000, &node.wait), DCACHE_ABSENT);
    CU_ASSERT_EQUAL(dcache_add(node.client, key, SPAN("v"), 60000, &node.wait), DCACHE_DONE);
    CU_ASSERT(dcache_get(node.farm, key, NULL));
    CU_ASSERT_EQUAL(dcache_delete(node.client, key, 0, &node.wait), DCACHE_DONE);
    CU_ASSERT_FALSE(dcache_get(node.farm, key, NULL));
    node_close(&node);
}

TEST(test_secrets_differ_by_label_and_between_single_nodes) {
    single_node one, other;
    node_open(&one, 30000);
    node_open(&other, 30000);
    dcache_secrets first, again, relabelled, elsewhere;
    dcache_derive_secrets(one.farm, "a", &first);
    dcache_derive_secrets(one.farm, "a", &again);
    dcache_derive_secrets(one.farm, "b", &relabelled);
    dcache_derive_secrets(other.farm, "a", &elsewhere);
    CU_ASSERT_EQUAL(first.count, 1);
    CU_ASSERT_EQUAL(memcmp(first.items, again.items, DCACHE_SECRET_SIZE), 0);
    CU_ASSERT_NOT_EQUAL(memcmp(first.items, relabelled.items, DCACHE_SECRET_SIZE), 0);
    CU_ASSERT_NOT_EQUAL(memcmp(first.items, elsewhere.items, DCACHE_SECRET_SIZE), 0);
    node_close(&one);
    node_close(&other);
}

TEST(test_revoking_all_ends_earlier_sessions_and_spares_later_ones) {
    single_node node;
    node_open(&node, 30000);
    const uint8_t revoked[SESSION_HANDLE_SIZE] = {1}, other[SESSION_HANDLE_SIZE] = {2};
    uint64_t before = revocation_epoch(node.farm);
    CU_ASSERT(is_confirmed(&node, revocation_publish(node.client, revoked, &node.wait)));
    CU_ASSERT(revocation_applies(node.farm, revoked, before));
    CU_ASSERT_FALSE(revocation_applies(node.farm, other, before));

    CU_ASSERT(is_confirmed(&node, revocation_publish(node.client, NULL, &node.wait)));
    CU_ASSERT(revocation_applies(node.farm, other, before));
    CU_ASSERT_FALSE(revocation_applies(node.farm, other, revocation_epoch(node.farm)));
    node_close(&node);
}

TEST(test_revoking_all_ends_sessions_of_a_forgotten_epoch_that_lies_in_the_future) {
    single_node node;
    node_open(&node, 30000);
    const uint8_t handle[SESSION_HANDLE_SIZE] = {1};
    uint64_t epoch = (clock_wall_ms() + RECORD_DAY_MS) << RECORD_CLOCK_COUNTER_BITS;
    CU_ASSERT_FALSE(revocation_applies(node.farm, handle, epoch));
    CU_ASSERT(is_confirmed(&node, revocation_publish(node.client, NULL, &node.wait)));
    CU_ASSERT(revocation_applies(node.farm, handle, epoch));
    node_close(&node);
}

typedef struct purge_tally {
    _Atomic size_t by_kind[PURGE_MISSED + 1];
    bool keeps_hold;
    dcache_hold *_Atomic kept;
} purge_tally;

static void count_purge(void *context, const purge *order, dcache_hold *hold) {
    purge_tally *tally = context;
    tally->by_kind[order->kind]++;
    if (tally->keeps_hold && !tally->kept)
        tally->kept = hold;
    else
        dcache_hold_release(hold);
}

static bool purge_tag(single_node *node) {
    return is_confirmed(node, purge_publish(node->client, PURGE_TAG, SPAN("t"), &node->wait));
}

TEST(test_purge_is_not_confirmed_while_the_cache_holds_it) {
    single_node node;
    node_open(&node, 30);
    purge_tally tally = {.keeps_hold = true};
    purge_follower *follower = purge_follower_start(node.farm, SPAN(""), count_purge, &tally);
    CU_ASSERT_FALSE(purge_tag(&node));
    CU_ASSERT_FALSE(node.is_confirmed);
    purge_follower_stop(follower);
    CU_ASSERT_PTR_NOT_NULL(tally.kept);
    dcache_hold_release(tally.kept);
    node_close(&node);
}

/* How many tags a follower is told of, and how many times that it has missed some. */
static void check_catching_up(single_node *node, span position, size_t tags, bool missed) {
    purge_tally tally = {0};
    purge_follower_stop(purge_follower_start(node->farm, position, count_purge, &tally));
    CU_ASSERT_EQUAL(tally.by_kind[PURGE_TAG], tags);
    CU_ASSERT_EQUAL(tally.by_kind[PURGE_MISSED] > 0, missed);
}

TEST(test_follower_that_was_away_catches_up_or_learns_that_it_cannot) {
    single_node node;
    node_open(&node, 30000);
    purge_tally tally = {0};
    purge_follower *follower = purge_follower_start(node.farm, SPAN(""), count_purge, &tally);
    CU_ASSERT(purge_tag(&node));
    CU_ASSERT_EQUAL(tally.by_kind[PURGE_TAG], 1);
    buffer position = {0};
    purge_follower_save(follower, &position);
    purge_follower_stop(follower);
    check_catching_up(&node, buffer_span(&position), 0, false);

    for (size_t i = 0; i < PURGE_RING - 1; i++) {
        REQUIRE(purge_publish(node.client, PURGE_TAG, SPAN("t"), &node.wait) == DCACHE_WAITING);
        dcache_cancel(&node.wait);
    }
    CU_ASSERT(purge_tag(&node));
    check_catching_up(&node, buffer_span(&position), PURGE_RING, false);
    CU_ASSERT(purge_tag(&node));
    check_catching_up(&node, buffer_span(&position), PURGE_RING, true);
    check_catching_up(&node, SPAN("damaged"), PURGE_RING, true);
    buffer_free(&position);
    node_close(&node);
}
