#include "proxy/message/template.h"

#include "base/config/config.h"
#include "proxy/message/escaping.h"

static bool is_name_character(char c) {
    return c == '_' || ascii_is_digit(c) || (ascii_lower(c) >= 'a' && ascii_lower(c) <= 'z');
}

/* The size of the `$name` or `$(name)` that begins `text`; 0 if there is none. */
static size_t reference_size(span text, span *name) {
    if (text.size < 2 || text.data[0] != '$')
        return 0;
    bool is_bracketed = text.data[1] == '(';
    span rest = span_after(text, 1 + is_bracketed);
    size_t size = 0;
    /* Between brackets, the name of a cookie or an argument may have more in it. */
    while (size < rest.size && (is_name_character(rest.data[size]) ||
                                (is_bracketed && span_has(SPAN("-."), rest.data[size]))))
        size++;
    *name = span_first(rest, size > 0 && !is_bracketed && ascii_is_digit(rest.data[0]) ? 1 : size);
    if (is_bracketed)
        return size > 0 && span_starts_with(span_after(rest, size), SPAN(")")) ? size + 3 : 0;
    return size > 0 ? name->size + 1 : 0;
}

typedef struct template_parser {
    config *file;
    bool is_for_log;
    unsigned group_count;
    const char *lenient_key; /* NULL if a bad variable is a fault */
    const void *field;
    template_part *parts;
    size_t count;
} template_parser;

static bool report_capture(unsigned number, unsigned group_count, fault *why) {
    return group_count == 0
               ? fault_set(why, "$%u needs a regex with a group in ( ) on the same route", number)
               : fault_set(why, "there is no $%u: the regex has only %u group%s", number,
                           group_count, group_count == 1 ? "" : "s");
}

static bool find_usable(const template_parser *parser, span name, variable *found, fault *why) {
    if (!variable_find(config_arena(parser->file), name, found, why))
        return false;
    if (found->kind->scope == VARIABLE_OF_LOG && !parser->is_for_log)
        return fault_set(why, "$%s is known only in the format of a log", found->kind->name);
    unsigned number = variable_capture_number(found);
    return number <= parser->group_count || report_capture(number, parser->group_count, why);
}

static void add_text(template_parser *parser, span text) {
    template_part *last = parser->count > 0 ? &parser->parts[parser->count - 1] : NULL;
    if (last && !last->variable.kind && last->text.data + last->text.size == text.data)
        last->text.size += text.size;
    else
        parser->parts[parser->count++] = (template_part){.text = text};
}

static bool parse(template_parser *parser, const char *text, text_template *parsed, fault *why) {
    size_t most_parts = 1;
    for (const char *at = text; (at = strchr(at, '$')); at++)
        most_parts += 2;
    parser->parts = arena_alloc(config_arena(parser->file), most_parts * sizeof(template_part));

    for (span rest = span_of(text), name; rest.size > 0;) {
        size_t size = reference_size(rest, &name);
        variable found;
        if (size == 0) {
            size = span_starts_with(rest, SPAN("$$")) ? 2 : 1;
            add_text(parser, span_first(rest, parser->lenient_key ? size : 1));
        } else if (find_usable(parser, name, &found, why)) {
            parser->parts[parser->count++] = (template_part){.variable = found};
        } else if (parser->lenient_key) {
            config_warn(parser->file, parser->field, "%s: sent as text: %s", parser->lenient_key,
                        why->text);
            add_text(parser, span_first(rest, size));
        } else {
            return false;
        }
        rest = span_after(rest, size);
    }
    *parsed = (text_template){text, {parser->parts, parser->count}};
    return true;
}

bool template_parse(config *file, const char *text, bool is_for_log, text_template *parsed,
                    fault *why) {
    template_parser parser = {file, is_for_log, .group_count = REGEX_GROUPS};
    return parse(&parser, text, parsed, why);
}

text_template template_parse_leniently(config *file, const void *field, const char *key,
                                       const char *text, unsigned group_count) {
    template_parser parser = {file, .group_count = group_count, .lenient_key = key, .field = field};
    text_template parsed;
    fault why;
    ASSERT(parse(&parser, text, &parsed, &why));
    return parsed;
}

static bool parse_option(config *file, const char *text, void *field, fault *why) {
    return template_parse(file, text, false, field, why);
}

static bool parse_log_option(config *file, const char *text, void *field, fault *why) {
    return template_parse(file, text, true, field, why);
}

const option_custom template_option = {"text with variables", sizeof(text_template), parse_option};
const option_custom log_template_option = {"text with variables", sizeof(text_template),
                                           parse_log_option};

void template_check_captures(config *file, const char *key, const text_template *parsed,
                             unsigned group_count) {
    for (size_t i = 0; i < parsed->parts.count; i++) {
        unsigned number = variable_capture_number(&parsed->parts.items[i].variable);
        fault why;
        if (number > group_count && !report_capture(number, group_count, &why))
            config_fault(file, parsed, "%s: %s", key, why.text);
    }
}

bool template_has_variables(const text_template *parsed) {
    for (size_t i = 0; i < parsed->parts.count; i++)
        if (parsed->parts.items[i].variable.kind)
            return true;
    return false;
}

static void append_url(buffer *out, const text_template *parsed, request *req, bool is_query) {
    url_writer writer = url_writer_start(out, is_query);
    for (size_t i = 0; i < parsed->parts.count; i++) {
        const template_part *part = &parsed->parts.items[i];
        span following = i + 1 < parsed->parts.count ? part[1].text : SPAN("");
        if (part->variable.kind)
            url_writer_add_value(&writer, variable_read(&part->variable, req),
                                 part->variable.kind->form, following);
        else
            url_writer_add_text(&writer, part->text);
    }
}

/* Outside a URL, a path is given decoded. */
static span read_for(template_place place, const variable *named, request *req) {
    span value = variable_read(named, req);
    return named->kind->form == FORM_PATH && place != PLACE_LOCATION
               ? escaping_decode(&req->arena, value)
               : value;
}

static void append_value(buffer *out, span value, template_place place) {
    if (place == PLACE_HEADER || place == PLACE_LOCATION)
        escaping_append_header(out, value, SPAN(""));
    else if (place == PLACE_COOKIE)
        escaping_append_header(out, value, SPAN(";"));
    else if (place == PLACE_LOG)
        buffer_append_escaped(out, value.size > 0 ? value : SPAN("-"));
    else if (place == PLACE_PAGE)
        escaping_append_markup(out, value);
    else if (place == PLACE_JSON)
        escaping_append_json(out, value);
    else
        buffer_append(out, value);
}

void template_append(buffer *out, const text_template *parsed, request *req, template_place place) {
    if (place == PLACE_URL || place == PLACE_QUERY) {
        append_url(out, parsed, req, place == PLACE_QUERY);
        return;
    }
    for (size_t i = 0; i < parsed->parts.count; i++) {
        const template_part *part = &parsed->parts.items[i];
        if (part->variable.kind)
            append_value(out, read_for(place, &part->variable, req), place);
        else
            buffer_append(out, part->text);
    }
}

span template_expand(const text_template *parsed, request *req, template_place place) {
    /* Most templates are one part that needs no escaping, and so no copy. */
    const template_part *only = parsed->parts.items;
    if (parsed->parts.count == 1 && !only->variable.kind)
        return only->text;
    if (parsed->parts.count == 1 && (place == PLACE_KEY || place == PLACE_HEADER)) {
        span value = read_for(place, &only->variable, req);
        if (value.size > 0 && (place == PLACE_KEY || http_is_field_value(value)))
            return value;
    }
    buffer out = {0};
    template_append(&out, parsed, req, place);
    span expanded = arena_copy(&req->arena, buffer_span(&out));
    buffer_free(&out);
    return expanded;
}
