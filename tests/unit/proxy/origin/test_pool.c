#include "proxy/origin/monitor.h"
#include "proxy/origin/pool.h"
#include "tests/unit/unit.h"

static const pool_options options = {.max_failures = 2, .failure_pause_ms = 100};

static proxy_origin *origin_at(const char *host) {
    origin_url url = {.text = host};
    fault why;
    REQUIRE(endpoint_parse(&url.at, span_of(host), 80, &why));
    return origin_create(&url, &options, NULL, "site", 1);
}

static const origin_server *chosen(const origin_pool *pool, const pool_history *history,
                                   uint64_t now_ms) {
    origin_server *server;
    return pool_choose(pool, history, 0, now_ms, &server) == POOL_CHOSEN ? server : NULL;
}

TEST(test_pool_prefers_the_least_busy_then_the_paused_and_never_the_failing) {
    proxy_origin *origins[] = {origin_at("192.0.2.1"), origin_at("192.0.2.2")};
    origin_server *a = origins[0]->servers, *b = origins[1]->servers;
    REQUIRE(a && b);
    const origin_pool pool = {origins, 2, NULL};
    const pool_history fresh = {0}, tried_a = {{a}, 1};
    CU_ASSERT(chosen(&pool, &fresh, 0) == a);
    a->per_worker[0].last_turn = 1;
    CU_ASSERT(chosen(&pool, &fresh, 0) == b);

    a->active = 5;
    origin_server_note_failure(b, &options, "refused", 0);
    CU_ASSERT(chosen(&pool, &fresh, 0) == b);
    origin_server_note_failure(b, &options, "refused", 0);
    CU_ASSERT(chosen(&pool, &fresh, 99) == a && chosen(&pool, &fresh, 100) == b);
    CU_ASSERT(chosen(&pool, &tried_a, 99) == b);

    b->fails_checks = true;
    CU_ASSERT_PTR_NULL(chosen(&pool, &tried_a, 100));
    origin_destroy(origins[0]);
    origin_destroy(origins[1]);
}

TEST(test_pool_tells_a_pending_name_from_a_failed_one) {
    proxy_origin *named = origin_at("app.test");
    const origin_pool pool = {&named, 1, NULL};
    origin_server *server;
    CU_ASSERT_EQUAL(pool_choose(&pool, &(pool_history){0}, 0, 0, &server), POOL_LOOKING_UP);
    named->was_looked_up = true;
    CU_ASSERT_EQUAL(pool_choose(&pool, &(pool_history){0}, 0, 0, &server), POOL_UNRESOLVED);
    origin_destroy(named);
}

/* A farm may hold proxies of several versions, which must all choose the same origin. */
TEST(test_pool_hash_never_changes) {
    const origin_url url = {.at = {.host = "app.test", .port = 8080}, .weight = 3};
    CU_ASSERT_DOUBLE_EQUAL(pool_hash_score(&url, SPAN("ann")), 4.856148694, 1e-8);
}
