#include "dcache/redis/slots.h"
#include "tests/unit/unit.h"

TEST(test_slot_is_the_crc_of_the_key_or_of_its_first_tag) {
    unsigned check_value = 0x31C3; /* of CRC-16/XMODEM */
    CU_ASSERT_EQUAL(redis_slot_of(SPAN("123456789")), check_value);
    CU_ASSERT_EQUAL(redis_slot_of(SPAN("a{123456789}b{c}")), check_value);
    CU_ASSERT_NOT_EQUAL(redis_slot_of(SPAN("{}{123456789}")), check_value);
    CU_ASSERT_NOT_EQUAL(redis_slot_of(SPAN("{123456789")), check_value);
}

static redis_location speaker_location(void) {
    redis_location speaker = {.name = {"seed.test", 1}};
    CU_ASSERT(address_from_host(&speaker.at, SPAN("192.0.2.1"), 1));
    return speaker;
}

/* `at` is NULL for a location whose name is to be looked up. */
static void check_location(const redis_location *where, const char *name, const char *at) {
    CU_ASSERT_STRING_EQUAL(endpoint_format(&where->name).text, name);
    CU_ASSERT_EQUAL(address_is_set(&where->at), at != NULL);
    if (at)
        CU_ASSERT_STRING_EQUAL(address_format(&where->at).text, at);
}

TEST(test_redirects_name_a_slot_and_a_node) {
    redis_location speaker = speaker_location();
    static const char *const cases[][3] = {
        {"MOVED 7 192.0.2.9:6381", "192.0.2.9:6381", "192.0.2.9:6381"},
        {"ASK 7 2001:db8::1:6381", "[2001:db8::1]:6381", "[2001:db8::1]:6381"},
        {"MOVED 7 :6381", "seed.test:6381", "192.0.2.1:6381"},
        {"ASK 7 Node-2.test:6381", "node-2.test:6381", NULL}};
    redis_redirect redirect;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        REQUIRE(redis_redirect_parse(&redirect, span_of(cases[i][0]), &speaker));
        CU_ASSERT_EQUAL(redirect.slot, 7);
        CU_ASSERT_EQUAL(redirect.is_lasting, cases[i][0][0] == 'M');
        check_location(&redirect.to, cases[i][1], cases[i][2]);
    }
    static const char *const others[] = {"",
                                         "OOM 7 :1",
                                         "MOVED 16384 :1",
                                         "MOVED 7 ?:1",
                                         "MOVED 7 :70000",
                                         "MOVED 7",
                                         "MOVED 7 unix:/run/a:1",
                                         "MOVED 7 a:2:1"};
    for (size_t i = 0; i < COUNT_OF(others); i++)
        CU_ASSERT_FALSE(redis_redirect_parse(&redirect, span_of(others[i]), &speaker));
}

TEST(test_slot_map_gives_a_node_by_address_by_name_or_by_both) {
    redis_location speaker = speaker_location();
    static const char *const cases[][3] = {
        {"*2\r\n+192.0.2.9\r\n:7\r\n", "192.0.2.9:7", "192.0.2.9:7"},
        {"*2\r\n$-1\r\n:7\r\n", "seed.test:7", "192.0.2.1:7"},
        {"*4\r\n+a.test\r\n:7\r\n+id\r\n*2\r\n+ip\r\n+192.0.2.9\r\n", "a.test:7", NULL},
        {"*4\r\n+192.0.2.9\r\n:7\r\n+id\r\n*2\r\n+hostname\r\n+a.test\r\n", "a.test:7",
         "192.0.2.9:7"}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        static const char slots[] = "*3\r\n:5\r\n:9\r\n";
        redisReader *reader = redisReaderCreate();
        redisReaderFeed(reader, slots, strlen(slots));
        redisReaderFeed(reader, cases[i][0], strlen(cases[i][0]));
        void *item;
        redis_slot_range range;
        REQUIRE(redisReaderGetReply(reader, &item) == REDIS_OK);
        REQUIRE(redis_slot_range_parse(&range, item, &speaker));
        CU_ASSERT(range.first == 5 && range.last == 9);
        check_location(&range.primary, cases[i][1], cases[i][2]);
        freeReplyObject(item);
        redisReaderFree(reader);
    }
}
