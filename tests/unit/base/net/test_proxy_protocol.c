#include "base/net/proxy_protocol.h"
#include "tests/unit/unit.h"

static void check_round_trip(const char *source_host, const char *destination_host) {
    address source, destination;
    REQUIRE(address_from_host(&source, span_of(source_host), 40000) &&
            address_from_host(&destination, span_of(destination_host), 443));
    buffer bytes = {0};
    proxy_header_write(&bytes, &source, &destination);
    size_t size = buffer_size(&bytes);
    buffer_append(&bytes, SPAN("hello"));

    proxy_header header;
    for (size_t i = 0; i < size; i++)
        CU_ASSERT_EQUAL(proxy_header_parse(span_first(buffer_span(&bytes), i), &header),
                        PROXY_HEADER_MORE);
    CU_ASSERT_EQUAL(proxy_header_parse(buffer_span(&bytes), &header), PROXY_HEADER_OK);
    CU_ASSERT(header.size == size && address_equal(&header.source, &source) &&
              address_equal(&header.destination, &destination));
    buffer_free(&bytes);
}

TEST(test_unknown_destination_is_written_as_zeros) {
    static const char zeros[16];
    enum { DESTINATION_AT = 16 + 16 };
    address source;
    REQUIRE(address_from_host(&source, SPAN("2001:db8::1"), 40000));
    buffer bytes = {0};
    proxy_header_write(&bytes, &source, &(address){0});
    REQUIRE(buffer_size(&bytes) == DESTINATION_AT + sizeof zeros + 4);
    CU_ASSERT(memcmp(buffer_span(&bytes).data + DESTINATION_AT, zeros, sizeof zeros) == 0);
    buffer_free(&bytes);
}

TEST(test_written_proxy_header_reads_back_and_only_when_whole) {
    check_round_trip("192.0.2.1", "192.0.2.2");
    check_round_trip("2001:db8::1", "::1");
    check_round_trip("192.0.2.1", "::1");
}

TEST(test_invalid_proxy_headers_are_refused) {
    const span wrong[] = {
        SPAN_INIT("GET"),
        SPAN_INIT("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\n"),
        SPAN_INIT("PROXY TCP4 192.0.2.1 192.0.2.2 1 65536\r\n"),
        SPAN_INIT("PROXY TCP4 192.0.2.1 192.0.2.2 1 2 3\r\n"),
        SPAN_INIT("PROXY TCP4 ::1 ::1 1 2\r\n"),
        SPAN_INIT("\r\n\r\n\0\r\nQUIT\n\x11\x11"),
        SPAN_INIT("\r\n\r\n\0\r\nQUIT\n\x21\x11\0\2ab"),
    };
    proxy_header header;
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        CU_ASSERT_EQUAL(proxy_header_parse(wrong[i], &header), PROXY_HEADER_INVALID);
    char endless[108] = "PROXY ";
    CU_ASSERT_EQUAL(proxy_header_parse(span_make(endless, sizeof endless), &header),
                    PROXY_HEADER_INVALID);
}
