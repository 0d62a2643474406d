#include "proxy/cache/variant.h"

#include "tests/unit/proxy/cache/messages.h"

TEST(test_packed_response_keeps_all_but_what_is_personal) {
    request req = request_from("/a?b", "Accept-Language: de");
    cache_route_options options = {.key.query = CACHE_QUERY_IGNORE};
    cache_lookup lookup;
    cache_lookup_init(&lookup, &req, &options);
    http_head response = response_from(&req.arena, 404,
                                       "Cache-Control: s-maxage=9, private=X-User\nX-User: ann\n"
                                       "Set-Cookie: a=1\nAge: 2\nVary: Accept-Language\n"
                                       "Cache-Tag: a,b");
    directives control = directives_of_response(&response.fields);
    span packed =
        variant_pack(&lookup, &response, &control, &(fetch_moment){NOW_MS, NOW_MS, {7, 8}});

    variant stored;
    REQUIRE(variant_read(&stored, packed));
    http_head head = variant_head(&stored, &req.arena, 0);
    CU_ASSERT_EQUAL(head.status, 404);
    CHECK_SPAN(fields_as_text(&req.arena, &head.fields),
               "Cache-Control: s-maxage=9, private=X-User\nVary: Accept-Language\nCache-Tag: a,b");
    CU_ASSERT_EQUAL(head.fields.items[1].id, HTTP_VARY);
    CU_ASSERT_EQUAL(freshness_left_ms(&stored.fresh, &options, NOW_MS), 7000);
    CU_ASSERT(stored.allows_credentials && stored.fresh.forbids_stale && stored.stamp.serial == 8);
    CHECK_SPAN(stored.tags, "a,b ");
    CHECK_SPAN(stored.source_target, "/a?b");
    CU_ASSERT(variant_is_selected(&stored, &req));
    req.head.fields.count = 0;
    CU_ASSERT_FALSE(variant_is_selected(&stored, &req));

    for (size_t size = 0; size < packed.size; size++)
        if (variant_read(&stored, span_first(packed, size)))
            CU_ASSERT(variant_head(&stored, &req.arena, 0).fields.count <= head.fields.count);
    arena_free(&req.arena);
}

/* As a release with another table of field names wrote it. */
static const char version_1[] = "\1\5\0\310\0\0\0\0"
                                "\0\0\0\0\0\0\0\1\0\0\0\0\0\0\0\2"
                                "\0\0\0\0\0\0\0\3\0\0\0\0\0\0\0\4\0\0\0\0\0\0\0\5"
                                "\0\0\0\0\0\0\0\6\377\377\377\377\377\377\377\377\0\0\0\0\0\0\0\7"
                                "\0\0\0\2OK\0\0\0\17Accept-Encoding\0\0\0\12~br,gzip,\n"
                                "\0\0\0\2t \0\0\0\0"
                                "\0\0\0\1\377\0\0\0\4ETag\0\0\0\3\"1\"";

TEST(test_version_1_of_a_stored_response_still_reads) {
    request req = request_from("/", "Accept-Encoding: gzip, br");
    variant stored;
    REQUIRE(variant_read(&stored, span_make(version_1, sizeof version_1 - 1)));
    CU_ASSERT(stored.status == 200 && stored.allows_credentials && stored.fresh.is_stated);
    CU_ASSERT(stored.stamp.history == 1 && stored.stamp.serial == 2 && stored.modified_s == 7);
    CU_ASSERT(stored.fresh.lifetime_ms == 5 && stored.fresh.stale_if_error_ms == -1);
    CU_ASSERT(variant_is_selected(&stored, &req));
    http_head head = variant_head(&stored, &req.arena, 0);
    CHECK_SPAN(http_fields_get(&head.fields, HTTP_ETAG), "\"1\"");
    arena_free(&req.arena);
}

TEST(test_selector_of_release_0_1_still_matches_a_plain_value) {
    request req = request_from("/", "Origin: https://a.test\nA:");
    variant stored = {.vary = SPAN("Origin, A, B"), .selector = SPAN("=https://a.test,\n=\n\n")};
    CU_ASSERT(variant_is_selected(&stored, &req));
    arena_free(&req.arena);
}

TEST(test_lifetime_that_release_0_1_guessed_counts_as_none) {
    char guessed[sizeof version_1];
    memcpy(guessed, version_1, sizeof guessed);
    guessed[1] = 0; /* the flags */
    variant stored;
    REQUIRE(variant_read(&stored, span_make(guessed, sizeof guessed - 1)));
    CU_ASSERT_EQUAL(stored.fresh.lifetime_ms, 0);
}
