#include "base/quic/relay_message.h"

#include "tests/unit/base/net/udp_peer.h"
#include "tests/unit/unit.h"

/* Balancers and proxies of different releases must agree on these bytes. */
TEST(test_header_has_the_documented_layout) {
    static const span expected = SPAN_INIT("\x81TLF1\x01\x02"
                                           "0123456789abcde\0"
                                           "\x04\xc0\x00\x02\x01\x30\x39\xc0\x00\x02\x02\x01\xbb");
    quic_relay_header header = {
        QUIC_RELAY_TO_CLIENT,
        0x102,
        {"0123456789abcde"},
        {loopback_address("192.0.2.1", 12345), loopback_address("192.0.2.2", 443)}};
    quic_relay_bytes bytes;
    CU_ASSERT(span_equal(quic_relay_header_write(&bytes, &header), expected));
}

TEST(test_header_is_read_back_only_whole_and_with_a_payload) {
    quic_relay_header read, header = {.client = {loopback_address("2001:db8::1", 1),
                                                 loopback_address("2001:db8::2", 443)}};
    quic_relay_bytes bytes;
    buffer message = {0};
    buffer_append(&message, quic_relay_header_write(&bytes, &header));
    CU_ASSERT_EQUAL(buffer_size(&message), QUIC_RELAY_HEADER_MOST);
    buffer_append(&message, SPAN("x"));
    for (size_t size = 0; size < buffer_size(&message); size++) {
        span cut = span_first(buffer_span(&message), size);
        CU_ASSERT_FALSE(quic_relay_header_read(&cut, &read));
    }
    span rest = buffer_span(&message);
    CU_ASSERT(quic_relay_header_read(&rest, &read));
    CHECK_SPAN(rest, "x");
    CU_ASSERT(address_equal(&read.client.peer, &header.client.peer) &&
              address_equal(&read.client.local, &header.client.local));

    message.block[23] = 5; /* the size of a host */
    rest = buffer_span(&message);
    CU_ASSERT_FALSE(quic_relay_header_read(&rest, &read));
    buffer_free(&message);
}

TEST(test_greeting_shorter_than_its_welcome_is_refused) {
    quic_relay_bytes bytes;
    quic_greeting read;
    span greeting =
        quic_greeting_write(&bytes, &(quic_greeting){.type = QUIC_RELAY_GREETING, .nonce = 7});
    CU_ASSERT(quic_greeting_read(greeting, &read) && read.nonce == 7);
    CU_ASSERT_FALSE(quic_greeting_read(span_first(greeting, greeting.size - 1), &read));
}
