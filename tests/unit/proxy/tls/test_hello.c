#include "proxy/tls/hello.h"

#include "tests/unit/unit.h"

#define BOTH_VERSIONS SPAN("\4\3\4\3\3")

TEST(test_server_name_is_lowered_and_loses_its_final_dot) {
    char name[HELLO_NAME_MAX];
    hello_fields hello = {.server_name = SPAN("\0\12\0\0\7A.Test.")};
    CHECK_SPAN(hello_server_name(&hello, name), "a.test");
}

TEST(test_server_name_that_is_cut_short_reads_as_absent) {
    char name[HELLO_NAME_MAX];
    span whole = SPAN("\0\11\0\0\6a.test");
    for (size_t size = 0; size < whole.size; size++)
        CHECK_SPAN(hello_server_name(&(hello_fields){.server_name = span_first(whole, size)}, name),
                   "");
}

TEST(test_tls_1_3_offer_is_the_psk_identity_not_the_legacy_id) {
    hello_fields hello = {.session_id = SPAN("noise"), .supported_versions = BOTH_VERSIONS};
    CHECK_SPAN(hello_find_offer(&hello, true).identity, "");

    hello.pre_shared_key = SPAN("\0\12\0\4name\0\0\0\0");
    hello_offer offer = hello_find_offer(&hello, true);
    CHECK_SPAN(offer.identity, "name");
    CU_ASSERT_FALSE(offer.is_ticket);
}

TEST(test_server_without_tls_1_3_reads_the_legacy_id_as_possible_noise) {
    hello_fields hello = {.session_id = SPAN("id"), .supported_versions = BOTH_VERSIONS};
    hello_offer offer = hello_find_offer(&hello, false);
    CHECK_SPAN(offer.identity, "id");
    CU_ASSERT_TRUE(offer.may_be_noise);
}

TEST(test_tls_1_2_ticket_comes_before_the_id_beside_it) {
    hello_fields hello = {.session_id = SPAN("id"), .session_ticket = SPAN("ticket")};
    hello_offer offer = hello_find_offer(&hello, true);
    CHECK_SPAN(offer.identity, "ticket");
    CU_ASSERT_TRUE(offer.is_ticket);
}

TEST(test_protocol_follows_our_order_not_the_clients) {
    span offered = SPAN("\6spdy/3\10http/1.1\2h2");
    CHECK_SPAN(hello_choose_protocol(offered, true), "h2");
    CHECK_SPAN(hello_choose_protocol(offered, false), "http/1.1");
    CHECK_SPAN(hello_choose_protocol(SPAN("\2h2"), false), "");
    CHECK_SPAN(hello_choose_protocol(SPAN("\77h2"), true), "");
}
