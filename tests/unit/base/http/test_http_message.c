#include "base/http/http_message.h"
#include "tests/unit/unit.h"

TEST(test_every_known_name_is_found_in_any_case) {
    for (http_name id = HTTP_OTHER + 1; id < HTTP_NAME_COUNT; id++) {
        span name = http_name_text(id);
        char lower[64];
        for (size_t i = 0; i < name.size; i++)
            lower[i] = ascii_lower(name.data[i]);
        CU_ASSERT(http_name_of(name) == id && http_name_of(span_make(lower, name.size)) == id);
    }
    CU_ASSERT_EQUAL(http_name_of(SPAN("Hosts")), HTTP_OTHER);
}

TEST(test_list_keeps_quoted_commas_and_skips_empty_elements) {
    span rest = SPAN(" ,a=\"x,\\\"y\" ,, b"), element;
    REQUIRE(http_list_next(&rest, &element));
    CHECK_SPAN(element, "a=\"x,\\\"y\"");
    REQUIRE(http_list_next(&rest, &element));
    CHECK_SPAN(element, "b");
    CU_ASSERT(!http_list_next(&rest, &element));
}

TEST(test_lines_of_one_name_join_in_order) {
    memory_arena arena = {0};
    http_fields fields = {0};
    for (uint64_t i = 0; i < 30; i++)
        http_fields_add_named(&fields, &arena, i % 14 ? SPAN("X") : SPAN("vary"),
                              arena_decimal(&arena, i));
    CHECK_SPAN(http_fields_joined(&fields, &arena, SPAN("Vary")), "0, 14, 28");
    CU_ASSERT_PTR_NULL(http_fields_joined(&fields, &arena, SPAN("Age")).data);
    arena_free(&arena);
}
