#include "dcache/redis/slots.h"
#include "tests/unit/unit.h"

TEST(test_slot_is_the_crc_of_the_key_or_of_its_first_tag) {
    unsigned check_value = 0x31C3; /* of CRC-16/XMODEM */
    CU_ASSERT_EQUAL(redis_slot_of(SPAN("123456789")), check_value);
    CU_ASSERT_EQUAL(redis_slot_of(SPAN("a{123456789}b{c}")), check_value);
    CU_ASSERT_NOT_EQUAL(redis_slot_of(SPAN("{}{123456789}")), check_value);
    CU_ASSERT_NOT_EQUAL(redis_slot_of(SPAN("{123456789")), check_value);
}

TEST(test_redirects_name_a_slot_and_a_node) {
    address speaker;
    REQUIRE(address_from_host(&speaker, SPAN("192.0.2.1"), 1));
    static const char *const cases[][2] = {{"MOVED 7 192.0.2.9:6381", "192.0.2.9:6381"},
                                           {"ASK 7 2001:db8::1:6381", "[2001:db8::1]:6381"},
                                           {"MOVED 7 :6381", "192.0.2.1:6381"}};
    redis_redirect redirect;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        REQUIRE(redis_redirect_parse(&redirect, span_of(cases[i][0]), &speaker));
        CU_ASSERT_EQUAL(redirect.slot, 7);
        CU_ASSERT_EQUAL(redirect.is_lasting, cases[i][0][0] == 'M');
        CU_ASSERT_STRING_EQUAL(address_format(&redirect.to).text, cases[i][1]);
    }
    static const char *const others[] = {
        "", "OOM 7 :1", "MOVED 16384 :1", "MOVED 7 ?:1", "MOVED 7 :70000", "MOVED 7"};
    for (size_t i = 0; i < COUNT_OF(others); i++)
        CU_ASSERT_FALSE(redis_redirect_parse(&redirect, span_of(others[i]), &speaker));
}
