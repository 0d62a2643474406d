#include "proxy/origin/monitor.h"
#include "tests/unit/unit.h"

static bool starts_up(const pool_options *options) {
    origin_url url = {.text = "192.0.2.1"};
    fault why;
    REQUIRE(endpoint_parse(&url.at, span_of(url.text), 80, &why));
    proxy_origin *origin = origin_create(&url, options, NULL, "site", 1);
    REQUIRE(origin->servers && !origin->servers->fails_checks);
    bool is_up = origin_server_is_up(origin->servers, 0);
    origin_destroy(origin);
    return is_up;
}

TEST(test_new_server_is_up_at_once_only_if_nothing_will_check_it) {
    CU_ASSERT_TRUE(starts_up(&(pool_options){0}));
    CU_ASSERT_FALSE(starts_up(&(pool_options){.health.path = "/up"}));
    CU_ASSERT_FALSE(starts_up(&(pool_options){.health.connect = true}));
}
