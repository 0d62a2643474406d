#include "proxy/cache/slice_format.h"

#include "tests/unit/proxy/cache/messages.h"

TEST(test_a_manifest_is_a_variant_with_more) {
    static const cache_route_options options;
    request req = request_from("/", "");
    cache_lookup lookup;
    cache_lookup_init(&lookup, &req, &options);
    http_head head = response_from(&req.arena, 200, "ETag: \"1\"");
    directives control = directives_of_response(&head.fields);
    span whole = variant_pack(&lookup, &head, &control, &(fetch_moment){NOW_MS, NOW_MS, {1, 2}});

    const slice_manifest written = {{{7}}, 5 * GIB, {3, 4}};
    span packed = manifest_pack(&req.arena, whole, &written);
    variant stored;
    CU_ASSERT_FATAL(variant_read(&stored, packed) && stored.is_sliced);
    slice_manifest read = manifest_of(&stored);
    CU_ASSERT(read.size == 5 * GIB && read.only_part.offset == 3 && read.only_part.size == 4);
    head = variant_head(&stored, &req.arena, 0);
    CHECK_SPAN(fields_as_text(&req.arena, &head.fields), "ETag: \"1\"");
    CU_ASSERT(manifest_has_id(packed, &written.id));
    CU_ASSERT_FALSE(manifest_has_id(packed, &(manifest_id){{8}}));
    CU_ASSERT_FALSE(manifest_has_id(whole, &written.id));
    CU_ASSERT(span_equal(manifest_unpack(&req.arena, packed), whole));
    CU_ASSERT_FALSE(variant_read(&stored, span_first(packed, packed.size - VARIANT_MANIFEST_SIZE)));
    arena_free(&req.arena);
}

TEST(test_a_piece_is_taken_for_nothing_else) {
    buffer out = {0};
    piece_metadata_write(&out, &(piece_metadata){9, SPAN("name"), SPAN("tag"), {1, 2}});
    span packed = buffer_span(&out);
    piece_metadata read;
    CU_ASSERT_FATAL(piece_metadata_read(&read, packed));
    CU_ASSERT(read.offset == 9 && read.stamp.history == 1 && read.stamp.serial == 2);
    CHECK_SPAN(read.name, "name");
    CHECK_SPAN(read.tags, "tag");
    CU_ASSERT_FALSE(piece_metadata_read(&read, span_first(packed, packed.size - 1)));
    CU_ASSERT_FALSE(variant_read(&(variant){0}, packed));
    buffer_free(&out);
}
