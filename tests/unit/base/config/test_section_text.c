#include "base/config/section_text.h"
#include "tests/unit/unit.h"

/* `expected` is NULL if there is no such section. */
static void check_admin(const char *text, const char *expected) {
    buffer out = {0};
    CU_ASSERT_EQUAL(section_text_extract(span_of(text), "admin", &out), expected != NULL);
    if (expected)
        CHECK_SPAN(buffer_span(&out), expected);
    buffer_free(&out);
}

TEST(test_section_keeps_its_line_numbers_and_ends_at_the_next_key) {
    check_admin("proxy: [\n\nadmin:\n  listen: a\n# note\n\n  token_file: b\nfarm: {\n",
                "\n\nadmin:\n  listen: a\n# note\n\n  token_file: b");
    check_admin("x: [\nadmin: {listen: a}", "\nadmin: {listen: a}");
    check_admin("admin: {\n  listen: a\n}\nx: [", "admin: {\n  listen: a\n}");
    check_admin("admin:\r\n  listen: a\r\nx: [\r\n", "admin:\r\n  listen: a");
}

TEST(test_json_section_loses_its_comma) {
    check_admin("{\n \"admin\": {\n  \"listen\": \"a\"\n },\n \"x\": [\n",
                "\n \"admin\": {\n  \"listen\": \"a\"\n }");
}

TEST(test_nested_or_longer_key_is_not_the_section) {
    check_admin("", NULL);
    check_admin("proxy:\n  admin:\n    listen: a\n", NULL);
    check_admin("admins: 1\n# admin: 2\n", NULL);
}
