#include "base/http/http1_repair.h"

#include "base/core/buffer.h"
#include "base/http/http1_writer.h"

static bool is_blank(char c) {
    return c == ' ' || c == '\t';
}

/* Unlike span_trim, this leaves a CR, which must not go unnoticed. */
static span without_blanks(span text) {
    while (text.size > 0 && is_blank(text.data[0]))
        text = span_after(text, 1);
    while (text.size > 0 && is_blank(text.data[text.size - 1]))
        text.size--;
    return text;
}

static span take_line(span *rest) {
    span line = span_cut(rest, '\n');
    return span_ends_with(line, SPAN("\r")) ? span_first(line, line.size - 1) : line;
}

static void append_printable(buffer *out, span text) {
    for (size_t i = 0; i < text.size; i++) {
        span c = span_make(text.data + i, 1);
        bool stays = http_is_field_value(c) || text.data[i] == '\0' || text.data[i] == '\r';
        buffer_append(out, stays ? c : SPAN(" "));
    }
}

/* `first` and the lines that continue it (RFC 9112 §5.2). */
static span take_value(memory_arena *arena, span first, span *rest) {
    buffer text = {0};
    append_printable(&text, without_blanks(first));
    while (rest->size > 0 && is_blank(rest->data[0])) {
        buffer_append(&text, SPAN(" "));
        append_printable(&text, without_blanks(take_line(rest)));
    }
    span value = arena_copy(arena, without_blanks(buffer_span(&text)));
    buffer_free(&text);
    return value;
}

/* RFC 9110 §8.6: a length that is repeated counts once. One that differs stays. */
static void write_lengths(buffer *out, span name, span values, span *previous) {
    do {
        span value = without_blanks(span_cut(&values, ','));
        if (value.size == 0 || !span_equal(value, *previous))
            http1_write_field(out, name, value);
        *previous = value;
    } while (values.size > 0);
}

/* Returns whether there is a Transfer-Encoding. */
static bool write_fields(buffer *out, memory_arena *arena, span rest, bool are_trailers) {
    bool is_coded = false;
    for (span line, length = {0}; (line = take_line(&rest)).size > 0;) {
        if (!span_has(line, ':') || is_blank(line.data[0]) || line.data[0] == ':') {
            buffer_append(out, line);
            buffer_append(out, SPAN("\r\n"));
            continue;
        }
        span name = without_blanks(span_cut(&line, ':'));
        span value = take_value(arena, line, &rest);
        http_name id = http_name_of(name);
        is_coded |= id == HTTP_TRANSFER_ENCODING;
        if (are_trailers && (id == HTTP_CONTENT_LENGTH || id == HTTP_TRANSFER_ENCODING))
            continue;
        if (id == HTTP_CONTENT_LENGTH)
            write_lengths(out, name, value, &length);
        else
            http1_write_field(out, name, value);
    }
    buffer_append(out, SPAN("\r\n"));
    return is_coded;
}

static span take_word(span *rest) {
    size_t size = 0;
    while (size < rest->size && !is_blank(rest->data[size]))
        size++;
    span word = span_first(*rest, size);
    *rest = without_blanks(span_after(*rest, size));
    return word;
}

static void write_status_line(buffer *out, span line, bool is_coded) {
    span version = take_word(&line), status = take_word(&line);
    bool is_later_1_x = version.size == 8 && span_starts_with(version, SPAN("HTTP/1.")) &&
                        version.data[7] > '1' && version.data[7] <= '9';
    if (is_later_1_x || span_equal(version, SPAN("HTTP/2.0")) ||
        (is_coded && span_equal(version, SPAN("HTTP/1.0"))))
        version = SPAN("HTTP/1.1");
    buffer_append(out, version);
    buffer_append(out, SPAN(" "));
    buffer_append(out, status);
    buffer_append(out, SPAN(" "));
    append_printable(out, line);
    buffer_append(out, SPAN("\r\n"));
}

span http1_repair_head(memory_arena *arena, span section) {
    buffer first = {0}, fields = {0};
    span line = take_line(&section);
    write_status_line(&first, line, write_fields(&fields, arena, section, false));
    span repaired = arena_join(arena, buffer_span(&first), SPAN(""), buffer_span(&fields));
    buffer_free(&first);
    buffer_free(&fields);
    return repaired;
}

span http1_repair_trailers(memory_arena *arena, span section) {
    buffer fields = {0};
    write_fields(&fields, arena, section, true);
    span repaired = arena_copy(arena, buffer_span(&fields));
    buffer_free(&fields);
    return repaired;
}
