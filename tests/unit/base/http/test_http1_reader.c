#include "base/core/random.h"
#include "base/http/http1_reader.h"
#include "base/http/http1_writer.h"
#include "tests/unit/unit.h"

static const http1_limits limits = {.head_bytes = 256, .field_count = 8, .target_bytes = 32};

/* Reads one request from `text`, `step` bytes at a time, and writes out afresh what it read.
 * Returns HTTP1_END for a whole one. */
static http1_status relay(span text, size_t step, buffer *out) {
    memory_arena arena = {0};
    buffer in = {0};
    http1_reader reader;
    http_head head;
    http1_reader_start_request(&reader, &limits, &arena);
    http1_status status = HTTP1_MORE;
    for (bool has_head = false; status == HTTP1_OK || (status == HTTP1_MORE && text.size > 0);) {
        if (status == HTTP1_MORE) {
            buffer_append(&in, span_first(text, step));
            text = span_after(text, step);
        }
        span bytes;
        status =
            has_head ? http1_read_body(&reader, &in, &bytes) : http1_read_head(&reader, &in, &head);
        if (status == HTTP1_OK && has_head) {
            buffer_append(out, span_first(bytes, 2));
            http1_consume_body(&reader, &in, MIN(bytes.size, 2));
        } else if (status == HTTP1_OK) {
            http1_write_request(out, &head);
            has_head = true;
        }
    }
    if (status == HTTP1_END) {
        http1_write_last_chunk(out, &reader.trailers);
        buffer_printf(out, "[%zu left]", buffer_size(&in) + text.size);
    }
    buffer_free(&in);
    arena_free(&arena);
    return status;
}

#define CHUNKED_REQUEST                                                                            \
    "BAN /a HTTP/1.1\r\nHost:  h \r\nE:\r\nTransfer-Encoding: Chunked\r\n\r\n"                     \
    "3;x=\"y\"\r\nabc\r\nA\r\n0123\r\n6789\r\n0\r\nT: 1\r\n\r\nNEXT"

TEST(test_request_reads_the_same_in_pieces_of_any_size) {
    for (size_t step = 1; step <= sizeof CHUNKED_REQUEST; step++) {
        buffer out = {0};
        CU_ASSERT_EQUAL(relay(SPAN(CHUNKED_REQUEST), step, &out), HTTP1_END);
        CHECK_SPAN(buffer_span(&out),
                   "BAN /a HTTP/1.1\r\nHost: h\r\nE: \r\nabc0123\r\n67890\r\nT: 1\r\n\r\n[4 left]");
        buffer_free(&out);
    }
}

TEST(test_damaged_request_is_judged_the_same_however_it_arrives) {
    static const char awkward[] = "\r\n \t:;0a\"\0\x7f";
    random_sequence seed = {7};
    size_t whole_count = 0;
    for (int round = 0; round < 3000; round++) {
        char text[] = CHUNKED_REQUEST;
        for (int i = 0; i <= round % 2; i++)
            text[random_below(&seed, sizeof text - 1)] =
                awkward[random_below(&seed, sizeof awkward - 1)];
        buffer at_once = {0}, bytewise = {0};
        bool is_whole = relay(span_make(text, sizeof text - 1), sizeof text, &at_once) == HTTP1_END;
        CU_ASSERT_EQUAL(relay(span_make(text, sizeof text - 1), 1, &bytewise) == HTTP1_END,
                        is_whole);
        CU_ASSERT(!is_whole || span_equal(buffer_span(&at_once), buffer_span(&bytewise)));
        whole_count += is_whole;
        buffer_free(&at_once);
        buffer_free(&bytewise);
    }
    CU_ASSERT(whole_count > 100 && whole_count < 2900);
}

static http1_status verdict(const char *start, const char *repeated, int times) {
    buffer text = {0}, out = {0};
    buffer_append(&text, span_of(start));
    while (times-- > 0)
        buffer_append(&text, span_of(repeated));
    http1_status status = relay(buffer_span(&text), 7, &out);
    buffer_free(&text);
    buffer_free(&out);
    return status;
}

static http1_status verdict_on_chunk(const char *line) {
    char text[256];
    snprintf(text, sizeof text,
             "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n%s\r\nx\r\n0\r\n\r\n", line);
    return verdict(text, "", 0);
}

TEST(test_chunk_header_is_read_by_its_grammar) {
    static const char *const legal[] = {"000000000000000000001",
                                        "1;a",
                                        "1;a;b",
                                        "1;a=b;c=d",
                                        "1;a=\"\";b",
                                        "1;a=\"b\\\";\xe9\"",
                                        "1 ;\ta = b ; c ;d= \"e\" ;f"};
    static const char *const illegal[] = {"",
                                          " 1",
                                          "1 ",
                                          "+1",
                                          "0x1",
                                          "1 1",
                                          ";a",
                                          "1;",
                                          "1;a ",
                                          "1;a b",
                                          "1;=b",
                                          "1;a=",
                                          "1;a=b=c",
                                          "1;a=b ",
                                          "1;a=\"b",
                                          "1;a=\"b\"c",
                                          "1;a=\"\n\"",
                                          "1;a=\"\\\n\"",
                                          "1;a\n",
                                          "1\r",
                                          "8000000000000000",
                                          "10000000000000001"};
    for (size_t i = 0; i < COUNT_OF(legal); i++)
        CU_ASSERT_EQUAL(verdict_on_chunk(legal[i]), HTTP1_END);
    for (size_t i = 0; i < COUNT_OF(illegal); i++)
        CU_ASSERT_EQUAL(verdict_on_chunk(illegal[i]), HTTP1_MALFORMED);
}

TEST(test_endless_input_meets_a_limit) {
    CU_ASSERT_EQUAL(verdict("GET /", "a", 32), HTTP1_TARGET_TOO_LONG);
    CU_ASSERT_EQUAL(verdict("GET / HTTP/1.1\r\nA: ", "a", 256), HTTP1_HEAD_TOO_LARGE);
    CU_ASSERT_EQUAL(verdict("", "\r\n", 3000), HTTP1_MALFORMED);
    CU_ASSERT_EQUAL(verdict("PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n", "0", 5000),
                    HTTP1_MALFORMED);
    CU_ASSERT_EQUAL(
        verdict("PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n", "A: b\r\n", 50),
        HTTP1_HEAD_TOO_LARGE);
    CU_ASSERT_EQUAL(
        verdict("GET / HTTP/1.1\r\na:\r\na:\r\na:\r\na:\r\na:\r\na:\r\na:\r\na:\r\na:\r\n", "\r\n",
                1),
        HTTP1_TOO_MANY_FIELDS);
}
