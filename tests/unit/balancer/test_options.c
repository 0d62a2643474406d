#include "balancer/options.h"
#include "tests/unit/unit.h"

#include <stdio.h>

static config *load(const char *backends, balancer_options *options) {
    char text[512];
    snprintf(text, sizeof text,
             "balancer:\n  listen: [127.0.0.1:443, 0.0.0.0:80]\n  backends: %s\n", backends);
    config *file = config_from_text("farm.yaml", span_of(text));
    balancer_options_load(file, options);
    return file;
}

TEST(test_an_address_alone_is_a_backend) {
    balancer_options options;
    config *file = load("a.test:443", &options);
    REQUIRE(config_ok(file) && options.backends.count == 1);
    CU_ASSERT(options.backends.items[0].weight == 1 && !options.backends.items[0].health.target);
    CU_ASSERT(options.interval_ms == 5000 && options.spread == SPREAD_CONNECTION);
    CU_ASSERT_FALSE(options.proxy_protocol);
    config_close(file);
}

TEST(test_health_url_needs_neither_port_nor_path) {
    balancer_options options;
    config *file = load("{address: 'a.test:443', health: 'HTTP://A.test?deep'}", &options);
    REQUIRE(config_ok(file));
    const health_url *health = &options.backends.items[0].health;
    CHECK_SPAN(span_of(endpoint_format(&health->at).text), "a.test:80");
    CHECK_SPAN(span_of(health->target), "/?deep");
    config_close(file);
}

TEST(test_bad_backends_are_refused_at_their_line_with_the_cause) {
    const char *const cases[][2] = {
        {"[]", "backends"},
        {"['a.test:1', 'A.test:1']", "listed twice"},
        {"127.0.0.1:443", "own address"},
        {"127.0.0.9:80", "own address"},
        {"unix:/run/a", "unix socket"},
        {"{address: 'a.test:1', weight: 0}", "weight"},
        {"{address: 'a.test:1', health: 'ftp://a.test/'}", "not an http:// URL"},
        {"{address: 'a.test:1', health: 'http://a.test/a b'}", "a b"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        balancer_options options;
        config *file = load(cases[i][0], &options);
        CHECK_CONTAINS(config_faults(file), "farm.yaml:3:");
        CHECK_CONTAINS(config_faults(file), cases[i][1]);
        config_close(file);
    }
}
