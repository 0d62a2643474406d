#include "base/config/yaml_dialect.h"

#include <stdio.h>

enum { PAIR_BYTES = 12, JOINED_BYTES = 10 };

/* The value of a \uXXXX at the start of `text`; 0 if there is none. */
static unsigned escaped_unit(span text) {
    if (text.size < PAIR_BYTES / 2 || !span_starts_with(text, SPAN("\\u")))
        return 0;
    unsigned unit = 0;
    for (size_t i = 2; i < PAIR_BYTES / 2; i++) {
        int digit = ascii_hex_value(text.data[i]);
        if (digit < 0)
            return 0;
        unit = unit * 16 + (unsigned)digit;
    }
    return unit;
}

/* The character that a surrogate pair at the start of `text` stands for; 0 if there is none. */
static unsigned escaped_pair(span text) {
    unsigned high = escaped_unit(text), low = escaped_unit(span_after(text, PAIR_BYTES / 2));
    if (high >> 10 != 0xd800 >> 10 || low >> 10 != 0xdc00 >> 10)
        return 0;
    return 0x10000 + ((high & 0x3ff) << 10 | (low & 0x3ff));
}

span yaml_dialect_join_surrogates(memory_arena *arena, span text) {
    if (!span_starts_with(span_trim(text), SPAN("{")) || !memmem(text.data, text.size, "\\u", 2))
        return text;

    char *joined = arena_alloc(arena, text.size), *end = joined;
    bool is_quoted = false;
    for (span rest = text; rest.size > 0;) {
        unsigned character = is_quoted ? escaped_pair(rest) : 0;
        if (character) {
            end += snprintf(end, JOINED_BYTES + 1, "\\U%08X", character);
            rest = span_after(rest, PAIR_BYTES);
            continue;
        }
        span piece = span_first(rest, is_quoted && rest.data[0] == '\\' ? 2 : 1);
        end = mempcpy(end, piece.data, piece.size);
        rest = span_after(rest, piece.size);
        is_quoted ^= piece.data[0] == '"';
        /* The string got shorter, so pad with spaces after the closing quote to keep later columns
         * unchanged. */
        while (!is_quoted && end < joined + (text.size - rest.size))
            *end++ = ' ';
    }
    return span_make(joined, (size_t)(end - joined));
}

/* `key:value` is one word to YAML, so the parser reports the error only on the next line. */
static bool lacks_space_after_key(span line) {
    size_t size = 0;
    while (size < line.size &&
           ((line.data[size] >= 'a' && line.data[size] <= 'z') || line.data[size] == '_'))
        size++;
    span rest = span_after(line, size);
    return size > 0 && rest.size > 1 && rest.data[0] == ':' && rest.data[1] != ' ' &&
           rest.data[1] != '\t' && !span_ends_with(rest, SPAN(",")) &&
           !span_starts_with(rest, SPAN("://"));
}

static const char *slip_in(span line) {
    span words = span_trim(line);
    if (span_starts_with(words, SPAN("//")) || span_starts_with(words, SPAN("/*")))
        return "a comment begins with #";
    if (span_starts_with(words, SPAN("```")))
        return "this is a Markdown fence; remove it";
    if (lacks_space_after_key(words))
        return "a key needs a space after its colon";
    return NULL;
}

const char *yaml_dialect_find_mistake(span text, text_place *place) {
    span line = text_line(text, place->line);
    if (line.size > 0 &&
        span_has(span_first(line, (size_t)(span_trim(line).data - line.data)), '\t') &&
        !span_starts_with(span_trim(text), SPAN("{")))
        return "a tab indents this line; YAML indents with spaces only";

    for (unsigned number = MAX(place->line, 3) - 2; number <= place->line; number++) {
        line = text_line(text, number);
        const char *advice = slip_in(line);
        if (advice) {
            place->line = number;
            place->column = (unsigned)(span_trim(line).data - line.data) + 1;
            return advice;
        }
    }
    return NULL;
}
