#include "base/config/option_value.h"

#include "base/config/config_source.h"
#include "base/core/secret_buffer.h"
#include "base/core/units.h"
#include "base/net/resolver.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

size_t option_value_size(const option *row) {
    static const size_t sizes[OPTION_FOREIGN + 1] = {
        [OPTION_BOOL] = sizeof(bool),         [OPTION_NUMBER] = sizeof(uint64_t),
        [OPTION_REAL] = sizeof(double),       [OPTION_SIZE] = sizeof(uint64_t),
        [OPTION_DURATION] = sizeof(uint64_t), [OPTION_TEXT] = sizeof(char *),
        [OPTION_PATH] = sizeof(char *),       [OPTION_CHOICE] = sizeof(int),
        [OPTION_ADDRESS] = sizeof(address),   [OPTION_ENDPOINT] = sizeof(endpoint),
        [OPTION_NETWORK] = sizeof(network),   [OPTION_PAIRS] = sizeof(option_pairs),
    };
    if (row->type == OPTION_CUSTOM)
        return row->custom->size;
    return row->table ? row->table->struct_size : sizes[row->type];
}

static bool parse_bool(span text, bool *field, fault *why) {
    static const char *const words[] = {"false", "true", "no", "yes", "off",
                                        "on",    "n",    "y",  "0",   "1"};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (span_equal_nocase(text, span_of(words[i]))) {
            *field = i % 2 == 1;
            return true;
        }
    }
    return fault_set(why, "'%.*s' is neither true nor false; write one of those", SPAN_ARG(text));
}

static bool parse_choice(const option *row, span text, int *field, fault *why) {
    buffer names = {0};
    int i = 0;
    for (; row->choices[i] && !span_equal_nocase(text, span_of(row->choices[i])); i++)
        buffer_printf(&names, "%s%s",
                      i == 0                ? ""
                      : row->choices[i + 1] ? ", "
                                            : " or ",
                      row->choices[i]);
    if (row->choices[i])
        *field = i;
    else
        fault_set(why, "'%.*s' is not a choice; write %s", SPAN_ARG(text), buffer_text(&names));
    buffer_free(&names);
    return row->choices[i] != NULL;
}

static units_text format_bound(const option *row, uint64_t bound) {
    if (row->type == OPTION_SIZE)
        return units_format_size(bound);
    if (row->type == OPTION_DURATION)
        return units_format_duration(bound);
    units_text out;
    snprintf(out.text, sizeof out.text, "%" PRIu64, bound);
    return out;
}

static bool check_bounds(const option *row, span text, double value, fault *why) {
    if (value < (double)row->least)
        return fault_set(why, "%.*s is too small; write at least %s", SPAN_ARG(text),
                         format_bound(row, row->least).text);
    if (row->most != 0 && value > (double)row->most)
        return fault_set(why, "%.*s is too large; write at most %s", SPAN_ARG(text),
                         format_bound(row, row->most).text);
    return true;
}

/* Tools that write JSON may add ".0". */
static bool parse_number(span text, uint64_t *field, fault *why) {
    span digits = span_ends_with(text, SPAN(".0")) ? span_first(text, text.size - 2) : text;
    return span_to_u64(digits, field) ||
           fault_set(why, "'%.*s' is not a whole number; write digits only", SPAN_ARG(text));
}

static bool parse_quantity(const option *row, span text, uint64_t *field, fault *why) {
    bool ok = row->type == OPTION_SIZE       ? units_parse_size(text, field, why)
              : row->type == OPTION_DURATION ? units_parse_duration(text, field, why)
                                             : parse_number(text, field, why);
    return ok && check_bounds(row, text, (double)*field, why);
}

static bool parse_real(const option *row, span text, double *field, fault *why) {
    char *end;
    *field = strtod(text.data, &end);
    if (text.size == 0 || end != text.data + text.size || !isfinite(*field))
        return fault_set(why, "'%.*s' is not a number; write one like 0.5", SPAN_ARG(text));
    return check_bounds(row, text, *field, why);
}

static bool parse_address(span text, address *field, fault *why) {
    endpoint name;
    resolved addresses;
    if (!endpoint_parse(&name, text, 0, why) || !resolver_lookup(&name, &addresses, why))
        return false;
    *field = addresses.items[0];
    return true;
}

static bool parse_endpoint(config *file, span text, endpoint *field, fault *why) {
    if (!endpoint_parse(field, text, 0, why))
        return false;
    if (!field->is_unix)
        return true;
    span placed = arena_printf(config_arena(file), "unix:%s", config_path(file, field->host));
    return endpoint_parse(field, placed, 0, why);
}

static bool means_off(span text) {
    return span_equal_nocase(text, SPAN("off")) || span_equal_nocase(text, SPAN("false")) ||
           span_equal_nocase(text, SPAN("no"));
}

bool option_value_parse(config *file, const option *row, const char *text, void *field,
                        fault *why) {
    span trimmed = span_trim(span_of(text));
    if (row->may_be_off && means_off(trimmed))
        return true;
    switch (row->type) {
    case OPTION_BOOL:
        return parse_bool(trimmed, field, why);
    case OPTION_NUMBER:
    case OPTION_SIZE:
    case OPTION_DURATION:
        return parse_quantity(row, trimmed, field, why);
    case OPTION_REAL:
        return parse_real(row, trimmed, field, why);
    case OPTION_TEXT:
        *(const char **)field = text;
        return true;
    case OPTION_PATH:
        *(const char **)field = config_path(file, text);
        return trimmed.size > 0 ||
               fault_set(why, "the path is empty; write one, or remove the key");
    case OPTION_CHOICE:
        return parse_choice(row, trimmed, field, why);
    case OPTION_ADDRESS:
        return parse_address(trimmed, field, why);
    case OPTION_ENDPOINT:
        return parse_endpoint(file, trimmed, field, why);
    case OPTION_NETWORK:
        return network_parse(field, trimmed, why);
    default:
        ASSERT(row->type == OPTION_CUSTOM);
        return row->custom->parse(file, text, field, why);
    }
}

/* `reference` is what stands between the braces. */
static bool append_variable(memory_arena *arena, buffer *out, span reference, fault *why) {
    span written = reference;
    const char *name = arena_copy(arena, span_cut(&reference, ':')).data;
    /* A shell's other forms would be misread. The text is not shown, as a default may be a secret.
     */
    if (memmem(written.data, written.size, "${", 2) ||
        (span_has(written, ':') && !span_starts_with(reference, SPAN("-"))))
        return fault_set(why,
                         "write a variable as ${NAME} or ${NAME:-default}, with none inside it");

    const char *value = getenv(name);
    if (span_starts_with(reference, SPAN("-")) && (!value || !*value))
        buffer_append_secret(out, span_after(reference, 1));
    else if (value)
        buffer_append_secret(out, span_of(value));
    else
        return fault_set(why,
                         "the environment variable %s is not set; set it, or write ${%s:-default}",
                         name, name);
    return true;
}

/* Replaces ${NAME} and ${NAME:-fallback} from the environment, and $${ by ${. NULL on failure. */
static const char *expand_environment(memory_arena *arena, const char *text, fault *why) {
    if (!strstr(text, "${"))
        return text;
    buffer out = {0};
    bool ok = true;
    for (span rest = span_of(text); ok && rest.size > 0;) {
        if (span_starts_with(rest, SPAN("${"))) {
            rest = span_after(rest, 2);
            ok = span_has(rest, '}')
                     ? append_variable(arena, &out, span_cut(&rest, '}'), why)
                     : fault_set(why, "a ${ has no }; write $${ to mean the characters");
        } else {
            bool escaped = span_starts_with(rest, SPAN("$${"));
            buffer_append_secret(&out, span_first(rest, 1));
            rest = span_after(rest, escaped ? 2 : 1);
        }
        if (buffer_size(&out) > TREE_TEXT_MOST_BYTES)
            ok = fault_set(why, "a value may have at most %d bytes", TREE_TEXT_MOST_BYTES);
    }
    const char *expanded = ok ? arena_copy(arena, buffer_span(&out)).data : NULL;
    buffer_free_secret(&out);
    return expanded;
}

const char *option_value_text(config *file, const char *key, const tree_node *node) {
    fault why;
    const char *text = NULL;
    if (node->kind == TREE_EMPTY)
        fault_set(&why, "the value is missing; write one, or remove the key");
    else if (node->kind == TREE_LIST)
        fault_set(&why, "this takes one value, not a list; quote a value that begins with [");
    else if (node->kind == TREE_MAPPING)
        fault_set(&why, "this takes a plain value, not keys; check the indent");
    else
        text = expand_environment(config_arena(file), node->text, &why);
    if (!text)
        config_fault_at(file, node->place, "%s: %s", key, why.text);
    return text && config_allow_bytes(file, strlen(key) + strlen(text), node->place) ? text : NULL;
}
