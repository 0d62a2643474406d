#include "proxy/message/escaping.h"

#include "base/http/url.h"

span escaping_decode(memory_arena *arena, span text) {
    if (!span_has(text, '%'))
        return text;
    char *out = arena_alloc(arena, text.size);
    size_t size = 0;
    for (size_t i = 0; i < text.size; i++) {
        int byte = url_escaped_byte(span_after(text, i));
        out[size++] = (char)(byte >= 0 ? byte : text.data[i]);
        i += byte >= 0 ? 2 : 0;
    }
    return span_make(out, size);
}

static void append_byte(buffer *out, char c) {
    buffer_append(out, span_make(&c, 1));
}

static void append_percent(buffer *out, char c) {
    static const char digits[] = "0123456789ABCDEF";
    const char escape[] = {'%', digits[(uint8_t)c >> 4], digits[c & 15]};
    buffer_append(out, span_make(escape, sizeof escape));
}

static bool is_control(char c) {
    return (uint8_t)c < ' ' || c == 0x7f;
}

void escaping_append_header(buffer *out, span value, span delimiters) {
    if (delimiters.size == 0 && http_is_field_value(value)) {
        buffer_append(out, value);
        return;
    }
    for (size_t i = 0; i < value.size; i++) {
        char c = value.data[i];
        bool is_escaped = (is_control(c) && c != '\t') || span_has(delimiters, c);
        (is_escaped ? append_percent : append_byte)(out, c);
    }
}

void escaping_append_markup(buffer *out, span value) {
    for (size_t i = 0; i < value.size; i++) {
        char c = value.data[i];
        const char *entity = c == '&'    ? "&amp;"
                             : c == '<'  ? "&lt;"
                             : c == '>'  ? "&gt;"
                             : c == '"'  ? "&quot;"
                             : c == '\'' ? "&#39;"
                                         : NULL;
        buffer_append(out, entity ? span_of(entity) : span_make(&c, 1));
    }
}

void escaping_append_json(buffer *out, span value) {
    for (size_t i = 0; i < value.size; i++) {
        char c = value.data[i];
        if (is_control(c) || span_has(SPAN("\"\\<'"), c))
            buffer_printf(out, "\\u%04x", (unsigned)c);
        else
            append_byte(out, c);
    }
}

/* RFC 3986 §2.3 */
static bool is_unreserved(char c) {
    return ascii_is_digit(c) || (ascii_lower(c) >= 'a' && ascii_lower(c) <= 'z') || c == '-' ||
           c == '.' || c == '_' || c == '~';
}

/* What to do with the escapes that a value has already. */
typedef enum escapes { ESCAPES_ARE_TEXT, ESCAPES_STAY, ESCAPES_ARE_REDONE } escapes;

/* Percent-encodes all but unreserved characters and those in `allowed`. */
static void append_encoded(buffer *out, span value, span allowed, escapes rule) {
    for (size_t i = 0; i < value.size; i++) {
        int byte = rule == ESCAPES_ARE_TEXT ? -1 : url_escaped_byte(span_after(value, i));
        char c = (char)(byte >= 0 ? byte : value.data[i]);
        bool may_be_plain = byte < 0 || rule == ESCAPES_ARE_REDONE;
        if (is_unreserved(c) || (may_be_plain && span_has(allowed, c)))
            append_byte(out, c);
        else
            append_percent(out, c);
        i += byte >= 0 ? 2 : 0;
    }
}

url_writer url_writer_start(buffer *out, bool is_query) {
    return (url_writer){out, buffer_size(out), is_query ? URL_QUERY : URL_START};
}

static span written(const url_writer *writer) {
    return span_after(buffer_span(writer->out), writer->start);
}

void url_writer_add_text(url_writer *writer, span text) {
    for (size_t i = 0; i < text.size; i++) {
        char c = text.data[i];
        bool opens_authority = writer->part == URL_START &&
                               span_starts_with(span_after(text, i), SPAN("//")) &&
                               (written(writer).size == 0 || (i > 0 && text.data[i - 1] == ':'));
        if (opens_authority) {
            writer->part = URL_AUTHORITY;
            append_byte(writer->out, text.data[i++]);
        } else if (c == '?' || c == '#') {
            writer->part = URL_QUERY;
        } else if (c == '/' && writer->part != URL_QUERY) {
            if (span_equal(written(writer), SPAN("/")))
                continue; /* after an empty value, as in `/$1/$2`; `//` would begin a host */
            writer->part = URL_PATH;
        }
        ((uint8_t)c <= ' ' || (uint8_t)c >= 0x7f ? append_percent : append_byte)(writer->out, c);
    }
}

/* Whether a value that stands in the host is meant as the start of the path, as in
 * `https://example.com$1`, and not as part of the name, as in `https://$1.example.com`. */
static bool ends_authority(const url_writer *writer, span following) {
    span before = written(writer);
    return before.size > 0 && !span_has(SPAN("/.-:"), before.data[before.size - 1]) &&
           (following.size == 0 || span_has(SPAN("/?#"), following.data[0]));
}

static void add_to_path(url_writer *writer, span value, variable_form form) {
    bool has_slashes = form == FORM_PATH || form == FORM_TARGET;
    if (writer->part == URL_AUTHORITY || (has_slashes && written(writer).size == 0)) {
        append_byte(writer->out, '/');
        value = span_after(value, value.data[0] == '/');
        writer->part = URL_PATH;
    }
    /* At the start of a URL, `//` would begin a host; and so would `/\` for a browser. */
    while (has_slashes && span_equal(written(writer), SPAN("/")) && value.size > 0 &&
           (value.data[0] == '/' || (value.data[0] == '\\' && form == FORM_TARGET)))
        value = span_after(value, 1);

    if (form == FORM_TARGET) {
        buffer_append(writer->out, value);
        writer->part = span_has(value, '?') ? URL_QUERY : URL_PATH;
    } else if (form == FORM_PATH) {
        append_encoded(writer->out, value, SPAN("/!$&'()*+,;=:@[]"), ESCAPES_STAY);
    } else if (form == FORM_TEXT) {
        append_encoded(writer->out, value, writer->part == URL_PATH ? SPAN(":@") : SPAN(""),
                       ESCAPES_ARE_TEXT);
    } else {
        append_encoded(writer->out, value, SPAN("&+,="), ESCAPES_STAY);
    }
}

static void add_to_query(url_writer *writer, span value, variable_form form) {
    if (form == FORM_QUERY || form == FORM_ARGUMENT)
        buffer_append(writer->out, value);
    else
        append_encoded(writer->out, value, SPAN("/:@,"),
                       form == FORM_PATH ? ESCAPES_ARE_REDONE : ESCAPES_ARE_TEXT);
}

void url_writer_add_value(url_writer *writer, span value, variable_form form, span following) {
    if (value.size == 0)
        return;
    if (form == FORM_QUERY && span_equal(value, SPAN("?"))) {
        append_byte(writer->out, writer->part == URL_QUERY ? '&' : '?');
        writer->part = URL_QUERY;
    } else if (writer->part == URL_QUERY) {
        add_to_query(writer, value, form);
    } else if (form == FORM_AUTHORITY) {
        buffer_append(writer->out, value);
    } else if (writer->part == URL_AUTHORITY && form != FORM_TARGET &&
               !ends_authority(writer, following)) {
        append_encoded(writer->out, value, form == FORM_TEXT ? SPAN(":") : SPAN(""),
                       ESCAPES_ARE_TEXT);
    } else {
        add_to_path(writer, value, form);
    }
}
