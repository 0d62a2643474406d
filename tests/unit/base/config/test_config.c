#include "base/config/config.h"
#include "base/config/option_manual.h"
#include "tests/unit/unit.h"

#include <stdio.h>
#include <stdlib.h>

typedef struct inner {
    bool enabled;
    uint64_t wait_ms;
} inner;

typedef struct sample {
    const char *name, *path;
    uint64_t memory_bytes, count;
    enum { MODE_FAST, MODE_SAFE } mode;
    ARRAY_OF(address) listen;
    option_texts kinds;
    option_pairs labels;
    inner cache;
} sample;

static const option inner_rows[] = {
    {"enabled", OPTION_BOOL, offsetof(inner, enabled), .fallback = "true", .help = "On."},
    {"wait", OPTION_DURATION, offsetof(inner, wait_ms), .fallback = "2s", .help = "Wait."},
};
static const option_table inner_table = {OPTION_ROWS(inner, inner_rows), .shorthand = "enabled"};

static const char *const modes[] = {"fast", "safe", NULL};
static const option rows[] = {
    {"name", OPTION_TEXT, offsetof(sample, name), .required = true, .help = "A | B."},
    {"path", OPTION_PATH, offsetof(sample, path), .help = "Path."},
    {"memory", OPTION_SIZE, offsetof(sample, memory_bytes), .fallback = "1MiB", .least = KIB,
     .help = "Size."},
    {"count", OPTION_NUMBER, offsetof(sample, count), .most = 9, .help = "Count."},
    {"mode", OPTION_CHOICE, offsetof(sample, mode), .choices = modes, .help = "Mode."},
    {"listen", OPTION_ADDRESS, offsetof(sample, listen), .list = true, .help = "Listen."},
    {"kinds", OPTION_TEXT, offsetof(sample, kinds), .list = true, .fallback = "a, b",
     .help = "Kinds."},
    {"labels", OPTION_PAIRS, offsetof(sample, labels), .help = "Labels."},
    {"cache", OPTION_SECTION, offsetof(sample, cache), .table = &inner_table, .help = "Cache."},
};
static const option_table table = {OPTION_ROWS(sample, rows)};

static config *load(const char *text, sample *loaded) {
    config *file = config_from_text("f", span_of(text));
    config_load(file, NULL, &table, loaded);
    return file;
}

static void check_fault(const char *text, const char *expected) {
    sample loaded;
    config *file = load(text, &loaded);
    CHECK_CONTAINS(config_faults(file), expected);
    config_close(file);
}

TEST(test_absent_keys_take_their_defaults) {
    sample loaded;
    config *file = load("name: n", &loaded);
    REQUIRE(config_ok(file) && loaded.kinds.count == 2);
    CU_ASSERT_EQUAL(loaded.memory_bytes, MIB);
    CU_ASSERT_STRING_EQUAL(loaded.kinds.items[1], "b");
    CU_ASSERT(loaded.cache.enabled && loaded.cache.wait_ms == 2000 && !loaded.path);
    CU_ASSERT(config_given(file, &loaded.name) && !config_given(file, &loaded.cache));
    config_close(file);
}

TEST(test_values_load_as_people_write_them) {
    setenv("TLSFARM_UNIT_NAME", "env", 1);
    sample loaded;
    config *file = load("name: a${TLSFARM_UNIT_NAME}${TLSFARM_UNSET:-b}$${c}\r\nmemory: 256mb\r\n"
                        "mode: SAFE\r\nlisten: '[::1]:8'\r\ncache: No\r\nlabels: {x: y}",
                        &loaded);
    REQUIRE(config_ok(file) && loaded.listen.count == 1 && loaded.labels.count == 1);
    CU_ASSERT_STRING_EQUAL(loaded.name, "aenvb${c}");
    CU_ASSERT_STRING_EQUAL(address_format(&loaded.listen.items[0]).text, "[::1]:8");
    CU_ASSERT_STRING_EQUAL(loaded.labels.items[0].value, "y");
    CU_ASSERT(loaded.memory_bytes == 256 * MIB && loaded.mode == MODE_SAFE);
    CU_ASSERT(!loaded.cache.enabled && loaded.cache.wait_ms == 2000);
    config_close(file);
}

TEST(test_each_fault_has_its_place_its_cause_and_a_mend) {
    check_fault("name: n\nmemroy: 1", "f:2:1: unknown key 'memroy'; did you mean 'memory'?");
    check_fault("name: n\nenabled: no", "f:2:1: unknown key 'enabled'; it belongs under 'cache'");
    check_fault("name: n\nname: m", "f:2:1: the key 'name' is repeated; it is also on line 1");
    check_fault("name: n\ncache:\n\twait: 1s", "f:3:1: a tab indents this line");
    check_fault("name: n\ncache: {wait: 30}",
                "f:2:15: wait: the duration '30' has no unit; write 30s");
    check_fault("name: n\nmemory: 12", "f:2:9: memory: 12 is too small; write at least 1KiB");
    check_fault("name: n\ncount: 10", "f:2:8: count: 10 is too large; write at most 9");
    check_fault("name: n\nmode: slow", "write fast or safe");
    check_fault("name: n\npath:", "path: the value is missing");
    check_fault("name: [n]", "f:1:7: name: this takes one value");
    check_fault("name: ${TLSFARM_UNSET}", "the environment variable TLSFARM_UNSET is not set");
    check_fault("name: n\nkinds: [*.a.test]", "needs quotes");
    check_fault("name: n\n---\nname: m", "f:3:1: a second document");
    check_fault("name: n\ncount: \xc2\xa0 1", "no-break space");
    check_fault("name: n\ncount: 10.0", "is too large");
    check_fault("count: 1", "the key 'name' is missing");
    check_fault("name: caf\xe9 x", "f:1:11: invalid");
    check_fault("name: \"a\\nb\"\n\"x\\ny\": 1", "unknown key 'x y'");
}

TEST(test_aliases_and_merges_share_values) {
    sample loaded;
    config *file =
        load("{labels: &base {wait: 5s, enabled: no}, name: n, cache: {<<: *base, enabled: yes}}",
             &loaded);
    CU_ASSERT(config_ok(file) && loaded.cache.enabled && loaded.cache.wait_ms == 5000);
    config_close(file);
    check_fault("name: &a [*a]", "no anchor &a");
}

TEST(test_nesting_is_bounded) {
    char text[400] = "name: ";
    memset(text + strlen(text), '[', 300);
    check_fault(text, "may nest at most");
}

TEST(test_later_fault_is_placed_at_its_field_or_its_section) {
    sample loaded;
    config *file =
        load("name: n\nlisten: [127.0.0.1:1, 127.0.0.1:2]\ncache:\n  enabled: no", &loaded);
    config_fault(file, &loaded.listen.items[1], "second");
    config_fault(file, &loaded.cache.wait_ms, "absent");
    config_fault(file, &loaded.cache.wait_ms, "absent");
    CU_ASSERT_STRING_EQUAL(config_faults(file), "f:2:23: second\nf:4:3: absent\n");
    config_close(file);
}

TEST(test_child_inherits_key_by_key) {
    sample parent, child;
    config *file = config_from_text(
        "f", SPAN("a: {name: a, count: 1, cache: {wait: 9s}}\nb: {name: b, cache: no}"));
    config_load(file, "a", &table, &parent);
    config_load(file, "b", &table, &child);
    config_inherit(file, &table, &child, &parent);
    CU_ASSERT_STRING_EQUAL(child.name, "b");
    CU_ASSERT(child.count == 1 && child.cache.wait_ms == 9000 && !child.cache.enabled);
    config_close(file);
}

TEST(test_utf16_file_loads_and_its_paths_start_at_its_folder) {
    const char *path = unit_scratch_path("wide.yaml");
    FILE *out = fopen(path, "wb");
    REQUIRE(out);
    fputs("\xff\xfe", out);
    for (const char *at = "name: \xe9\r\npath: x"; *at; at++)
        fwrite((char[]){*at, 0}, 2, 1, out);
    fclose(out);

    config *first = config_open(path), *file = config_copy(first);
    config_close(first);
    sample loaded;
    config_load(file, NULL, &table, &loaded);
    REQUIRE(config_ok(file));
    CU_ASSERT_STRING_EQUAL(loaded.name, "\xc3\xa9");
    CU_ASSERT(span_equal(span_make(loaded.path, strlen(loaded.path) - 1),
                         span_make(path, (size_t)(strrchr(path, '/') + 1 - path))));
    config_close(file);
}

TEST(test_manual_comes_from_the_same_rows) {
    buffer page = {0};
    option_manual_write(&page, &(manual_section){"top", &table}, 1);
    CHECK_CONTAINS(buffer_text(&page), "| `name` | text | required | A \\| B. |\n");
    CHECK_CONTAINS(buffer_text(&page), "| `mode` | `fast`, `safe` |");
    CHECK_CONTAINS(buffer_text(&page), "### `top.cache`");
    CHECK_CONTAINS(buffer_text(&page), "| `wait` | duration | `2s` | Wait. |\n");
    buffer_free(&page);
}

TEST(test_manual_prints_a_shared_table_once_and_links_to_it) {
    static const option first_rows[] = {
        {NULL, OPTION_INLINE, 0, .table = &table},
    };
    static const option second_rows[] = {
        {"spares", OPTION_SECTION, 0, .list = true, .table = &inner_table, .help = "Spares."},
        {NULL, OPTION_INLINE, 0, .table = &table},
    };
    static const option_table first = {OPTION_ROWS(sample, first_rows)};
    static const option_table second = {OPTION_ROWS(sample, second_rows)};

    buffer page = {0};
    option_manual_write(&page, (manual_section[]){{"first", &first}, {"second", &second}}, 2);
    const char *later = strstr(buffer_text(&page), "## `second`");
    REQUIRE(later);
    CHECK_CONTAINS(buffer_text(&page), "### `first.cache`");
    CHECK_CONTAINS(later, "| `spares` | list of [section](#firstcache) |");
    CHECK_CONTAINS(later, "these keys of [`first`](#first): `name` `path` `memory`");
    CU_ASSERT(!strstr(later, "| `name` |") && !strstr(later, "###"));
    buffer_free(&page);
}

TEST(test_json_escapes_of_any_character_load_and_keep_later_columns) {
    sample loaded;
    config *file = load(
        "{\"name\":\"\\u00e9\\ud83d\\uDE00\\\\ud83d\\\"\\ud83d\\ude00\",\"count\":10}", &loaded);
    REQUIRE(loaded.name);
    CU_ASSERT_STRING_EQUAL(loaded.name, "\xc3\xa9\xf0\x9f\x98\x80\\ud83d\"\xf0\x9f\x98\x80");
    CHECK_CONTAINS(config_faults(file), "f:1:59: count: 10 is too large");
    config_close(file);
    check_fault("{\"name\": \"\\ud83d\"}", "invalid Unicode character");
}

TEST(test_slips_of_syntax_are_named_on_their_own_line) {
    check_fault("name:n\ncount: 1", "f:1:1: a key needs a space after its colon");
    check_fault("name: n\ncache:\n  enabled: no\n  wait:1s\ncount: 1",
                "f:4:3: a key needs a space");
    check_fault("name:\xc2\xa0n\ncount: 1", "the line holds a no-break space");
    check_fault("{\n  // why\n  \"name\": \"n\"\n}", "f:2:3: a comment begins with #");
    check_fault("// why\n{\n  \"name\": \"n\"\n}", "f:1:1: a comment begins with #");
    check_fault("```yaml\nname: n\n```", "f:1:1: this is a Markdown fence");
    check_fault("{\n\t\"name\": \"n\"\n\t\"count\": 1\n}", "f:3:2: did not find expected ','");
}

TEST(test_shell_forms_of_a_variable_are_refused_not_misread) {
    setenv("TLSFARM_UNIT_NAME", "env", 1);
    check_fault("name: ${TLSFARM_UNIT_NAME:-${TLSFARM_UNSET}}", "with none inside it");
    check_fault("name: ${TLSFARM_UNIT_NAME:+other}", "write a variable as");
    check_fault("name: ${TLSFARM_UNIT_NAME:0:1}", "write a variable as");
    check_fault("name: NULL", "the value is missing");
}
