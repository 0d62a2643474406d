#include "cli/terminal/arguments.h"

#include "base/core/buffer.h"
#include "base/core/spelling.h"
#include "base/core/units.h"

#include <inttypes.h>
#include <stdlib.h>

typedef struct parser {
    const command *chosen;
    option_texts words;
    size_t next;
    memory_arena *arena;
    arguments *parsed;
    bool *given; /* by row */
} parser;

static bool is_within_bounds(const flag *row, uint64_t value) {
    return value >= row->least && (row->most == 0 || value <= row->most);
}

static bool parse_number(const flag *row, const char *text, uint64_t *number, fault *why) {
    if (!span_to_u64(span_of(text), number))
        return fault_set(why, "'%s' is not a whole number", text);
    return is_within_bounds(row, *number) ||
           fault_set(why, "%s is out of range; use %" PRIu64 " to %" PRIu64, text, row->least,
                     row->most);
}

static bool parse_duration(const flag *row, const char *text, uint64_t *duration_ms, fault *why) {
    if (!units_parse_duration(span_of(text), duration_ms, why))
        return false;
    return is_within_bounds(row, *duration_ms) ||
           fault_set(why, "%s is out of range; use %s to %s", text,
                     units_format_duration(row->least).text, units_format_duration(row->most).text);
}

static bool parse_percent(const char *text, double *percent, fault *why) {
    char *end;
    *percent = strtod(text, &end);
    if (!ascii_is_digit(text[0]) || (*end && strcmp(end, "%") != 0) || *percent > 100)
        return fault_set(why, "'%s' is not a percentage from 0 to 100", text);
    return true;
}

static bool parse_choice(const flag *row, const char *text, int *index, fault *why) {
    for (*index = 0; row->choices[*index]; ++*index)
        if (strcmp(row->choices[*index], text) == 0)
            return true;

    buffer known = {0};
    for (const char *const *choice = row->choices; *choice; choice++)
        buffer_printf(&known, "%s%s", choice == row->choices ? "" : ", ", *choice);
    fault_set(why, "'%s' is not one of %s", text, buffer_text(&known));
    buffer_free(&known);
    return false;
}

/* People paste an endpoint from a browser or a curl line. */
static bool parse_endpoint(const char *text, endpoint *at, fault *why) {
    span rest = span_of(text);
    if (span_starts_with_nocase(rest, SPAN("http://"))) {
        span after_scheme = span_after(rest, strlen("http://"));
        rest = span_cut(&after_scheme, '/');
    }
    return endpoint_parse(at, rest, 0, why);
}

static void append_text(parser *state, option_texts *texts, const char *text) {
    if (!texts->items)
        texts->items = arena_alloc(state->arena, (state->words.count + 1) * sizeof *texts->items);
    texts->items[texts->count++] = text;
}

static bool store(parser *state, const flag *row, const char *text, fault *why) {
    void *field = (char *)state->parsed->settings + row->offset;
    switch (row->type) {
    case FLAG_SWITCH:
        *(bool *)field = true;
        return true;
    case FLAG_TEXT:
    case FLAG_FILE:
        *(const char **)field = text;
        return true;
    case FLAG_TEXTS:
        append_text(state, field, text);
        return !row->choices || parse_choice(row, text, &(int){0}, why);
    case FLAG_NUMBER:
        return parse_number(row, text, field, why);
    case FLAG_PERCENT:
        return parse_percent(text, field, why);
    case FLAG_DURATION:
        return parse_duration(row, text, field, why);
    case FLAG_CHOICE:
        return parse_choice(row, text, field, why);
    case FLAG_ENDPOINT:
        return parse_endpoint(text, field, why);
    }
    return false;
}

/* `written` has its dashes. */
static const flag *find_flag(const command *chosen, span written, fault *why) {
    bool is_long = span_starts_with(written, SPAN("--"));
    span name = span_after(written, is_long ? 2 : 1);
    spelling guess = spelling_start(name);
    for (size_t i = 0; i < chosen->flag_count; i++) {
        const flag *row = &chosen->flags[i];
        if (is_long ? span_equal(name, span_of(row->name))
                    : name.size == 1 && name.data[0] == row->letter)
            return row;
        spelling_offer(&guess, row->name);
    }
    if (guess.best)
        fault_set(why, "unknown flag %.*s; did you mean --%s?", SPAN_ARG(written), guess.best);
    else
        fault_set(why, "unknown flag %.*s; see 'tlsfarm %s --help'", SPAN_ARG(written),
                  chosen->name);
    return NULL;
}

/* A word that begins with two dashes is the next flag, not this one's value. */
static const char *take_value(parser *state) {
    if (state->next == state->words.count || strncmp(state->words.items[state->next], "--", 2) == 0)
        return NULL;
    return state->words.items[state->next++];
}

static bool read_flag(parser *state, const char *word, fault *why) {
    const char *equals = strchr(word, '=');
    const flag *row = find_flag(state->chosen, span_make(word, strcspn(word, "=")), why);
    if (!row)
        return false;

    bool *given = &state->given[row - state->chosen->flags];
    if (*given && row->type != FLAG_TEXTS)
        return fault_set(why, "--%s is given twice", row->name);
    *given = true;

    if (row->type == FLAG_SWITCH)
        return equals ? fault_set(why, "--%s takes no value", row->name)
                      : store(state, row, "", why);
    const char *value = equals ? equals + 1 : take_value(state);
    if (!value || !*value)
        return fault_set(why, "--%s needs a value: --%s %s", row->name, row->name, row->value_name);
    return store(state, row, value, why) || fault_prefix(why, "--%s", row->name);
}

static bool fill_absent_flags(parser *state, fault *why) {
    for (size_t i = 0; i < state->chosen->flag_count; i++) {
        const flag *row = &state->chosen->flags[i];
        if (state->given[i])
            continue;
        if (row->required)
            return fault_set(why, "--%s %s is required", row->name, row->value_name);
        if (row->fallback && !store(state, row, row->fallback, why))
            return false;
    }
    return true;
}

static bool check_operands(const command *chosen, option_texts operands, fault *why) {
    if (operands.count < chosen->least_operands)
        return fault_set(why, "%s is missing; usage: tlsfarm %s %s", chosen->operand_name,
                         chosen->name, chosen->usage[0]);
    if (operands.count > chosen->most_operands)
        return fault_set(why, "unexpected argument '%s'; usage: tlsfarm %s %s",
                         operands.items[chosen->most_operands], chosen->name, chosen->usage[0]);
    return true;
}

static bool has_help_flag(option_texts words) {
    for (size_t i = 0; i < words.count && strcmp(words.items[i], "--") != 0; i++)
        if (strcmp(words.items[i], "--help") == 0 || strcmp(words.items[i], "-h") == 0)
            return true;
    return false;
}

bool arguments_parse(const command *chosen, option_texts words, memory_arena *arena,
                     arguments *parsed, fault *why) {
    *parsed = (arguments){.settings = arena_zeroed(arena, MAX(chosen->settings_size, 1)),
                          .wants_help = has_help_flag(words)};
    if (parsed->wants_help)
        return true;

    parser state = {chosen, words, 0, arena, parsed, arena_zeroed(arena, chosen->flag_count + 1)};
    bool flags_ended = false;
    while (state.next < words.count) {
        const char *word = words.items[state.next++];
        if (flags_ended || word[0] != '-' || word[1] == '\0')
            append_text(&state, &parsed->operands, word);
        else if (strcmp(word, "--") == 0)
            flags_ended = true;
        else if (!read_flag(&state, word, why))
            return false;
    }
    return check_operands(chosen, parsed->operands, why) && fill_absent_flags(&state, why);
}
