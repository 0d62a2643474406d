#include "base/net/address.h"
#include "tests/unit/unit.h"

static endpoint_text reread(const char *text) {
    endpoint at;
    fault why;
    return endpoint_parse(&at, span_of(text), 0, &why) ? endpoint_format(&at) : (endpoint_text){""};
}

TEST(test_endpoints_are_names_numbers_or_sockets) {
    CU_ASSERT_STRING_EQUAL(reread("Repo.Example:7400").text, "repo.example:7400");
    CU_ASSERT_STRING_EQUAL(reread("[2001:db8::1]:1").text, "[2001:db8::1]:1");
    CU_ASSERT_STRING_EQUAL(reread("unix:/run/a").text, "unix:/run/a");
    const char *const wrong[] = {"",       "443",     ":443",  "a",       "a:0",   "a:65536",
                                 "::1:80", "[::1]80", "[a]:1", "1.2.3:4", "a b:1", "unix:"};
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        CU_ASSERT_STRING_EQUAL(reread(wrong[i]).text, "");
}

static bool contains(const char *range_text, const char *host) {
    network range;
    address at;
    fault why;
    REQUIRE(network_parse(&range, span_of(range_text), &why) &&
            address_from_host(&at, span_of(host), 1));
    return network_contains(&range, &at);
}

TEST(test_networks_match_by_bits_and_family) {
    CU_ASSERT(contains("192.0.2.0/25", "192.0.2.127") && !contains("192.0.2.0/25", "192.0.2.128"));
    CU_ASSERT(contains("192.0.2.1", "::ffff:192.0.2.1") && !contains("192.0.2.1", "192.0.2.0"));
    CU_ASSERT(contains("0.0.0.0/0", "203.0.113.9") && !contains("0.0.0.0/0", "::1"));
    CU_ASSERT(contains("2001:db8::/33", "2001:db8:7fff::") &&
              !contains("2001:db8::/33", "2001:db8:8000::"));
    network range;
    fault why;
    CU_ASSERT(!network_parse(&range, SPAN("192.0.2.0/33"), &why) &&
              !network_parse(&range, SPAN("192.0.2.0/"), &why));
}
