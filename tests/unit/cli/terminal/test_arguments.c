#include "cli/commands.h"
#include "cli/terminal/arguments.h"
#include "tests/unit/unit.h"

typedef struct sample_settings {
    bool quiet;
    const char *file;
    option_texts tags;
    uint64_t count, wait_ms;
    double share;
    enum { RED, GREEN } colour;
    endpoint at;
} sample_settings;

static const char *const colours[] = {"red", "green", NULL};

#define AT(field) offsetof(sample_settings, field)
static const flag flags[] = {
    {"quiet", FLAG_SWITCH, AT(quiet), .help = ""},
    {"file", FLAG_FILE, AT(file), "FILE", "", 'f', .required = true},
    {"tag", FLAG_TEXTS, AT(tags), "TAG", .help = ""},
    {"count", FLAG_NUMBER, AT(count), "N", "", .fallback = "3", .least = 1, .most = 9},
    {"wait", FLAG_DURATION, AT(wait_ms), "DURATION", "", .fallback = "2s", .most = 60000},
    {"share", FLAG_PERCENT, AT(share), "PERCENT", .help = ""},
    {"colour", FLAG_CHOICE, AT(colour), "COLOUR", "", .choices = colours},
    {"at", FLAG_ENDPOINT, AT(at), "ADDR", .help = ""},
};

static const command sample = {"sample", .usage = {"-f FILE [THING]"},
                               COMMAND_FLAGS(sample_settings, flags), .operand_name = "THING",
                               .most_operands = 1};

static bool parse(const command *chosen, const char *line, memory_arena *arena, arguments *parsed,
                  fault *why) {
    option_texts words = {arena_alloc(arena, 32 * sizeof(char *)), 0};
    for (span rest = span_of(line); rest.size > 0;) {
        bool is_quoted = rest.data[0] == '\'';
        rest = span_after(rest, is_quoted);
        words.items[words.count++] =
            arena_copy(arena, span_cut(&rest, is_quoted ? '\'' : ' ')).data;
        rest = span_after(rest, is_quoted); /* the space after the closing quote */
    }
    return arguments_parse(chosen, words, arena, parsed, why);
}

TEST(test_flags_and_operands_come_in_any_order_and_form) {
    memory_arena arena = {0};
    arguments parsed;
    fault why;
    REQUIRE(parse(&sample,
                  "--tag a --share=99.5% thing -f x=y --tag=b --colour green --quiet "
                  "--at http://Example.test:81/ready",
                  &arena, &parsed, &why));
    const sample_settings *settings = parsed.settings;
    CHECK_SPAN(span_of(settings->file), "x=y");
    CHECK_SPAN(span_of(parsed.operands.items[0]), "thing");
    CHECK_SPAN(span_of(settings->tags.items[1]), "b");
    CHECK_SPAN(span_of(endpoint_format(&settings->at).text), "example.test:81");
    CU_ASSERT(settings->quiet && settings->share == 99.5 && settings->colour == GREEN);
    CU_ASSERT(settings->count == 3 && settings->wait_ms == 2000);
    arena_free(&arena);
}

TEST(test_two_dashes_end_the_flags) {
    memory_arena arena = {0};
    arguments parsed;
    fault why;
    REQUIRE(parse(&sample, "-f x -- --help", &arena, &parsed, &why));
    CU_ASSERT(!parsed.wants_help && parsed.operands.count == 1);
    REQUIRE(parse(&sample, "--nonsense --help", &arena, &parsed, &why));
    CU_ASSERT(parsed.wants_help);
    arena_free(&arena);
}

TEST(test_each_mistake_is_named) {
    static const char *const cases[][2] = {
        {"", "--file FILE is required"},
        {"-f", "--file needs a value"},
        {"-f --quiet", "--file needs a value"},
        {"--file=", "--file needs a value"},
        {"-f x -f y", "--file is given twice"},
        {"-f x --quite", "did you mean --quiet?"},
        {"-file x", "did you mean --file?"},
        {"-f x -z", "unknown flag -z"},
        {"-f x --quiet=no", "--quiet takes no value"},
        {"-f x --count 10", "use 1 to 9"},
        {"-f x --count -1", "not a whole number"},
        {"-f x --wait 5", "--wait: "},
        {"-f x --wait 2m", "out of range"},
        {"-f x --share 101", "not a percentage"},
        {"-f x --share nan", "not a percentage"},
        {"-f x --colour blue", "not one of red, green"},
        {"-f x --at localhost", "--at: "},
        {"-f x one two", "unexpected argument 'two'"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        memory_arena arena = {0};
        arguments parsed;
        fault why = {""};
        CU_ASSERT(!parse(&sample, cases[i][0], &arena, &parsed, &why));
        CHECK_CONTAINS(why.text, cases[i][1]);
        arena_free(&arena);
    }
}

TEST(test_every_example_in_the_help_parses) {
    for (size_t i = 0; commands_at(i); i++) {
        const command *each = commands_at(i);
        for (size_t j = 0; j < COUNT_OF(each->examples) && each->examples[j].purpose; j++) {
            memory_arena arena = {0};
            arguments parsed;
            fault why = {""};
            span pipeline = span_of(each->examples[j].arguments);
            CU_ASSERT(parse(each, arena_copy(&arena, span_cut(&pipeline, '|')).data, &arena,
                            &parsed, &why));
            CHECK_SPAN(span_of(why.text), "");
            arena_free(&arena);
        }
    }
}
