#include "base/core/random.h"
#include "base/http/http1_reader.h"
#include "base/http/http1_writer.h"
#include "tests/unit/unit.h"

static const http1_limits limits = {.head_bytes = 256, .field_count = 8};

/* Reads a response, `step` bytes at a time. Writes what it read, and whether the connection may be
 * kept; or nothing, unless it was whole. */
static void relay(span text, size_t step, buffer *out) {
    memory_arena arena = {0};
    buffer in = {0};
    http1_reader reader;
    http_head head;
    http1_reader_start_response(&reader, &limits, &arena, false);
    http1_status status;
    do {
        buffer_append(&in, span_first(text, step));
        text = span_after(text, step);
        status = http1_read_head(&reader, &in, &head);
    } while (status == HTTP1_MORE && text.size > 0);
    if (status == HTTP1_OK)
        http1_write_response(out, &head);
    while (status == HTTP1_OK || (status == HTTP1_MORE && text.size > 0)) {
        span bytes;
        buffer_append(&in, span_first(text, step));
        text = span_after(text, step);
        if ((status = http1_read_body(&reader, &in, &bytes)) == HTTP1_OK) {
            buffer_append(out, bytes);
            http1_consume_body(&reader, &in, bytes.size);
        }
    }
    if (status == HTTP1_END)
        buffer_printf(out, "[%zu trailers, %s]", reader.trailers.count,
                      reader.keep_alive ? "keep" : "close");
    else
        buffer_free(out);
    buffer_free(&in);
    arena_free(&arena);
}

static void check_read_as(const char *text, const char *expected) {
    for (size_t step = 1; step < 300; step += 99) {
        buffer out = {0};
        relay(span_of(text), step, &out);
        CHECK_SPAN(buffer_span(&out), expected);
        buffer_free(&out);
    }
}

#define OK "HTTP/1.1 200 OK\r\n"
#define SIZED "Content-Length: 2\r\n\r\nhi"
#define CODED "Transfer-Encoding: chunked\r\n\r\n"

TEST(test_tidy_response_keeps_its_connection) {
    check_read_as(OK "A: b\r\n" SIZED, OK "A: b\r\nhi[0 trailers, keep]");
    check_read_as(OK CODED "2;a=b\r\nhi\r\n0\r\nA: b\r\n\r\n", OK "hi[1 trailers, keep]");
}

TEST(test_untidy_response_is_mended_and_ends_its_connection) {
    static const char *const untidy[] = {
        "HTTP/1.1 200 OK\nA: b c\nContent-Length: 2\n\nhi",
        "HTTP/1.2  200\tOK\r\nA: b c\r\n" SIZED,
        OK "A\t : b c\r\n" SIZED,
        OK "A: b\r\n \tc\r\n" SIZED,
        OK "A: b\x7f"
           "c\x01\r\n" SIZED,
        OK "Content-Length: 2 ,2\r\nA: b c\r\n" SIZED,
        "HTTP/1.0 200 OK\r\nA: b c\r\nConnection: keep-alive\r\n" CODED "2\r\nhi\r\n0\r\n\r\n",
        OK "A: b c\r\n" CODED "1 \r\nh\n1;=\"\ni\r\n0\r\n\r\n",
        OK "A: b c\r\n" CODED "2\r\nhi\r\n0\r\nContent-Length: 9\r\n\r\n",
    };
    for (size_t i = 0; i < COUNT_OF(untidy); i++)
        check_read_as(untidy[i], strstr(untidy[i], "keep-alive") ? OK
                                     "A: b c\r\nConnection: keep-alive\r\nhi[0 trailers, close]"
                                                                 : OK
                                     "A: b c\r\nhi[0 trailers, close]");
}

TEST(test_response_with_two_readings_is_refused) {
    static const char *const unclear[] = {
        OK "Content-Length: 1\n" SIZED,
        OK "Content-Length: 2, 1\r\n\r\nhi",
        OK "Content-Length: 2,,2\r\n\r\nhi",
        OK "Content-Length: 0\r\n 2\r\n\r\nhi",
        OK "Content-Length : 2\r\n" CODED "0\r\n\r\n",
        OK " A: b\r\n" SIZED,
        OK "A: b\rC: d\n" SIZED,
        OK "\r\r\n" SIZED,
        OK "A b: c\n" SIZED,
        OK ": c\n" SIZED,
        "HTTP/1.1 2000 OK\n" SIZED,
        "HTTP/3.0 200 OK\n" SIZED,
        OK CODED "\n2\r\nhi\r\n0\r\n\r\n",
        OK CODED "2 2\r\nhi\r\n0\r\n\r\n",
        OK CODED "2x\r\nhi\r\n0\r\n\r\n",
        OK CODED "1\r\nhi\r\n0\r\n\r\n",
        OK CODED "10000000000000002\r\nhi\r\n0\r\n\r\n",
    };
    for (size_t i = 0; i < COUNT_OF(unclear); i++)
        check_read_as(unclear[i], "");
}

TEST(test_damaged_response_is_read_the_same_however_it_arrives) {
    static const char awkward[] = "\r\n \t:;,0a\0\x7f";
    random_sequence seed = {11};
    size_t whole_count = 0;
    for (int round = 0; round < 5000; round++) {
        char text[] = OK "A: b\r\nCd: e\r\n" CODED "2;f=g\r\nhi\r\n0\r\nT: 1\r\n\r\n";
        for (int i = 0; i <= round % 3; i++)
            text[random_below(&seed, sizeof text - 1)] =
                awkward[random_below(&seed, sizeof awkward - 1)];
        buffer at_once = {0}, bytewise = {0};
        relay(span_make(text, sizeof text - 1), sizeof text, &at_once);
        relay(span_make(text, sizeof text - 1), 1, &bytewise);
        CU_ASSERT(span_equal(buffer_span(&at_once), buffer_span(&bytewise)));
        whole_count += buffer_size(&at_once) > 0;
        buffer_free(&at_once);
        buffer_free(&bytewise);
    }
    CU_ASSERT(whole_count > 200 && whole_count < 4000);
}
