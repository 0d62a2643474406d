#include "proxy/cache/directives.h"

static const directives none = {
    .max_age_s = SECONDS_ABSENT,
    .s_maxage_s = SECONDS_ABSENT,
    .max_stale_s = SECONDS_ABSENT,
    .min_fresh_s = SECONDS_ABSENT,
    .stale_while_revalidate_s = SECONDS_ABSENT,
    .stale_if_error_s = SECONDS_ABSENT,
};

typedef enum directive_form {
    FORM_FLAG,
    FORM_FLAG_OR_FIELDS,
    FORM_SECONDS,
    FORM_SECONDS_OR_ANY,
} directive_form;

typedef struct directive_row {
    span name;
    directive_form form;
    size_t offset;
} directive_row;

static const directive_row rows[] = {
    {SPAN_INIT("max-age"), FORM_SECONDS, offsetof(directives, max_age_s)},
    {SPAN_INIT("no-store"), FORM_FLAG, offsetof(directives, no_store)},
    {SPAN_INIT("no-cache"), FORM_FLAG_OR_FIELDS, offsetof(directives, no_cache)},
    {SPAN_INIT("private"), FORM_FLAG_OR_FIELDS, offsetof(directives, is_private)},
    {SPAN_INIT("public"), FORM_FLAG, offsetof(directives, is_public)},
    {SPAN_INIT("s-maxage"), FORM_SECONDS, offsetof(directives, s_maxage_s)},
    {SPAN_INIT("must-revalidate"), FORM_FLAG, offsetof(directives, must_revalidate)},
    {SPAN_INIT("proxy-revalidate"), FORM_FLAG, offsetof(directives, proxy_revalidate)},
    {SPAN_INIT("must-understand"), FORM_FLAG, offsetof(directives, must_understand)},
    {SPAN_INIT("stale-while-revalidate"), FORM_SECONDS,
     offsetof(directives, stale_while_revalidate_s)},
    {SPAN_INIT("stale-if-error"), FORM_SECONDS, offsetof(directives, stale_if_error_s)},
    {SPAN_INIT("max-stale"), FORM_SECONDS_OR_ANY, offsetof(directives, max_stale_s)},
    {SPAN_INIT("min-fresh"), FORM_SECONDS, offsetof(directives, min_fresh_s)},
    {SPAN_INIT("only-if-cached"), FORM_FLAG, offsetof(directives, only_if_cached)},
};

static const directive_row *row_named(span name) {
    for (size_t i = 0; i < COUNT_OF(rows); i++)
        if (rows[i].name.size == name.size && span_equal_nocase(rows[i].name, name))
            return &rows[i];
    return NULL;
}

static bool *flag_of(directives *control, const directive_row *row) {
    return (bool *)((char *)control + row->offset);
}

static int64_t *seconds_of(directives *control, const directive_row *row) {
    return (int64_t *)(void *)((char *)control + row->offset);
}

static bool is_quoted(span text) {
    return text.size >= 2 && text.data[0] == '"' && text.data[text.size - 1] == '"';
}

static span unquoted(span text) {
    return is_quoted(text) ? span_make(text.data + 1, text.size - 2) : text;
}

static bool names_fields(span value) {
    span list = unquoted(value), name;
    return (is_quoted(value) || http_is_token(value)) && http_list_next(&list, &name);
}

int64_t delta_seconds_parse(span text) {
    int64_t seconds = 0;
    for (size_t i = 0; i < text.size; i++) {
        if (!ascii_is_digit(text.data[i]))
            return SECONDS_ABSENT;
        seconds = MIN(seconds * 10 + (text.data[i] - '0'), SECONDS_MOST);
    }
    return text.size > 0 ? seconds : SECONDS_ABSENT;
}

static void take_directive(directives *control, const directive_row *row, span value) {
    if (row->form == FORM_FLAG_OR_FIELDS && names_fields(value)) {
        control->withholds_fields = true;
    } else if (row->form == FORM_FLAG || row->form == FORM_FLAG_OR_FIELDS) {
        *flag_of(control, row) = true;
    } else {
        bool is_any = row->form == FORM_SECONDS_OR_ANY && value.size == 0;
        int64_t seconds = is_any ? SECONDS_MOST : delta_seconds_parse(unquoted(value));
        int64_t *kept = seconds_of(control, row);
        if (*kept == SECONDS_ABSENT || seconds < *kept)
            *kept = MAX(seconds, 0); /* RFC 9111 §4.2.1 */
    }
}

/* `private; max-age=60` and `private no-cache` are malformed, yet plainly forbid sharing. */
static void take_stray_prohibitions(directives *control, span element) {
    while (element.size > 0) {
        for (span words = span_cut(&element, ';'); words.size > 0;) {
            span word = span_trim(span_cut(&words, ' '));
            control->no_store |= span_equal_nocase(word, SPAN("no-store"));
            control->no_cache |= span_equal_nocase(word, SPAN("no-cache"));
            control->is_private |= span_equal_nocase(word, SPAN("private"));
        }
    }
}

static void take_line(directives *control, span line) {
    for (span element; http_list_next(&line, &element);) {
        span value = element;
        const directive_row *row = row_named(span_trim(span_cut(&value, '=')));
        if (row)
            take_directive(control, row, value);
        if (span_has(element, ';') || span_has(element, ' '))
            take_stray_prohibitions(control, is_quoted(value) ? span_cut(&element, '"') : element);
    }
}

/* RFC 8941 §3.2. */
static bool is_dictionary_key(span key) {
    for (size_t i = 0; i < key.size; i++) {
        char c = key.data[i];
        bool may_follow = ascii_is_digit(c) || c == '_' || c == '-' || c == '.';
        if (!(c >= 'a' && c <= 'z') && c != '*' && !(i > 0 && may_follow))
            return false;
    }
    return key.size > 0;
}

/* One member of a structured dictionary, whose parameters mean nothing here (RFC 9213 §2.1). */
static bool take_member(directives *control, span member) {
    span value = span_cut(&member, ';');
    bool has_value = span_has(value, '=');
    span key = span_cut(&value, '=');
    if (!is_dictionary_key(key) || (has_value && (value.size == 0 || value.data[0] == ' ')))
        return false;
    const directive_row *row = row_named(key);
    if (!row || span_equal(value, SPAN("?0")))
        return true;
    if (row->form == FORM_FLAG || row->form == FORM_FLAG_OR_FIELDS) {
        take_directive(control, row, value);
        return true;
    }
    *seconds_of(control, row) = delta_seconds_parse(value);
    return *seconds_of(control, row) != SECONDS_ABSENT;
}

/* False if the field is absent, empty or malformed, and so to be ignored (RFC 9213 §2.1). */
static bool take_targeted(directives *control, const http_fields *fields) {
    for (size_t i = 0; i < fields->count; i++) {
        if (fields->items[i].id != HTTP_CDN_CACHE_CONTROL)
            continue;
        span rest = fields->items[i].value;
        for (span member; http_list_next(&rest, &member); control->is_targeted = true)
            if (!take_member(control, member))
                return false;
    }
    return control->is_targeted;
}

directives directives_of_request(const http_fields *fields) {
    directives control = none;
    bool has_control = false, has_pragma = false;
    for (size_t i = 0; i < fields->count; i++) {
        has_pragma |= fields->items[i].id == HTTP_PRAGMA;
        if (fields->items[i].id == HTTP_CACHE_CONTROL) {
            has_control = true;
            take_line(&control, fields->items[i].value);
        }
    }
    if (has_pragma && !has_control) /* RFC 9111 §5.4 */
        control.no_cache = http_fields_have_token(fields, HTTP_PRAGMA, SPAN("no-cache"));
    return control;
}

directives directives_of_response(const http_fields *fields) {
    directives control = none;
    if (take_targeted(&control, fields))
        return control; /* RFC 9213 §2.2 */
    control = none;
    for (size_t i = 0; i < fields->count; i++)
        if (fields->items[i].id == HTTP_CACHE_CONTROL)
            take_line(&control, fields->items[i].value);
    return control;
}

static bool line_withholds(span line, span field_name) {
    for (span value; http_list_next(&line, &value);) {
        const directive_row *row = row_named(span_trim(span_cut(&value, '=')));
        if (!row || row->form != FORM_FLAG_OR_FIELDS)
            continue;
        span names = unquoted(span_cut(&value, ';'));
        for (span name; http_list_next(&names, &name);)
            if (span_equal_nocase(name, field_name))
                return true;
    }
    return false;
}

bool directives_withhold(const http_fields *response, span field_name) {
    for (size_t i = 0; i < response->count; i++) {
        const http_field *field = &response->items[i];
        if ((field->id == HTTP_CACHE_CONTROL || field->id == HTTP_CDN_CACHE_CONTROL) &&
            line_withholds(field->value, field_name))
            return true;
    }
    return false;
}
