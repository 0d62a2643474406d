#include "proxy/peers/wire.h"

#include "tests/unit/proxy/cache/messages.h"

static request sample_request(memory_arena *arena) {
    return (request){
        .head = {.target = SPAN("/a?b"), .version = HTTP_2, .fields = fields_from(arena, "A: 1")},
        .authority = SPAN("example.com:8443"),
        .remote_addr = address_from_bytes(SPAN("\xc0\x00\x02\x07"), 4711),
        .client = {.certificate = SPAN(":AAAA:"), .subject = "CN=ann", .is_tls = true},
        .partition = SPAN("\0\0\n"),
        .is_guarded = true};
}

static bool is_read_as_request(span payload) {
    request read = {0};
    peer_query query;
    bool is_read = peer_request_read(&read, &query, payload);
    arena_free(&read.arena);
    return is_read;
}

TEST(test_request_arrives_with_who_asked) {
    memory_arena arena = {0};
    request sent = sample_request(&arena), read = {0};
    buffer bytes = {0};
    peer_request_write(&bytes, &sent, &(peer_query){SPAN("name"), SPAN("digest"), true});
    peer_query query;
    CU_ASSERT_FATAL(peer_request_read(&read, &query, buffer_span(&bytes)));
    CU_ASSERT(query.is_cached_only && span_equal(query.route_digest, SPAN("digest")));
    CU_ASSERT(read.is_from_peer && read.is_guarded && read.client.is_tls && !read.is_https);
    CU_ASSERT(span_equal(read.host, SPAN("example.com")) && read.port == 8443);
    CU_ASSERT(span_equal(read.partition, sent.partition));
    CU_ASSERT(span_equal(read.client.certificate, sent.client.certificate));
    CU_ASSERT(address_equal(&read.remote_addr, &sent.remote_addr));
    CU_ASSERT_STRING_EQUAL(read.client.subject, "CN=ann");
    CU_ASSERT(read.head.version == HTTP_2 && !read.origin_target.data);

    for (size_t size = 0; size < buffer_size(&bytes); size++)
        CU_ASSERT_FALSE(is_read_as_request(span_first(buffer_span(&bytes), size)));
    buffer_free(&bytes);
    arena_free(&read.arena);
    arena_free(&arena);
}

TEST(test_request_that_http_cannot_carry_is_refused) {
    memory_arena arena = {0};
    request faulty[5];
    for (size_t i = 0; i < COUNT_OF(faulty); i++)
        faulty[i] = sample_request(&arena);
    faulty[0].head.target = SPAN("/a b");
    faulty[1].origin_target = SPAN("/\r\n");
    faulty[2].forwarded_for = SPAN("a\r\nb");
    faulty[3].head.fields.items[0].value = SPAN("1\r\nB: 2");
    faulty[4].head.fields.items[0].name = SPAN("Content-Length");
    for (size_t i = 0; i < COUNT_OF(faulty); i++) {
        buffer bytes = {0};
        peer_request_write(&bytes, &faulty[i], &(peer_query){0});
        CU_ASSERT_FALSE(is_read_as_request(buffer_span(&bytes)));
        buffer_free(&bytes);
    }
    arena_free(&arena);
}

TEST(test_head_arrives_with_its_answer) {
    memory_arena arena = {0};
    http_head sent = {.status = 200, .content_length = 7, .fields = fields_from(&arena, "Age: 3")};
    buffer bytes = {0};
    peer_head_write(&bytes, &(peer_answer){PEER_HIT, 999, 42}, &sent);
    peer_answer answer;
    http_head read;
    CU_ASSERT_FATAL(peer_head_read(&answer, &read, &arena, buffer_span(&bytes)));
    CU_ASSERT(answer.result == PEER_HIT && answer.age_fraction_ms == 999);
    CU_ASSERT(answer.purge_digest == 42 && read.status == 200 && read.content_length == 7);
    CU_ASSERT(span_equal(http_fields_get(&read.fields, HTTP_AGE), SPAN("3")));
    for (size_t size = 0; size < buffer_size(&bytes); size++)
        CU_ASSERT_FALSE(
            peer_head_read(&answer, &read, &arena, span_first(buffer_span(&bytes), size)));
    buffer_free(&bytes);
    arena_free(&arena);
}
