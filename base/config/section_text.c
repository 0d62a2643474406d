#include "base/config/section_text.h"

static size_t indent_of(span line) {
    size_t indent = 0;
    while (indent < line.size && line.data[indent] == ' ')
        indent++;
    return indent;
}

/* YAML's top-level keys are not indented. JSON's may be, and are quoted. */
static bool begins_section(span line, const char *section) {
    span key = span_trim(span_cut(&(span){line.data, line.size}, ':'));
    if (key.size >= 2 && key.data[0] == '"' && key.data[key.size - 1] == '"')
        return span_equal(span_make(key.data + 1, key.size - 2), span_of(section));
    return indent_of(line) == 0 && span_equal(key, span_of(section));
}

bool section_text_extract(span text, const char *section, buffer *out) {
    span line = span_cut(&text, '\n');
    for (; !begins_section(line, section); line = span_cut(&text, '\n')) {
        if (text.size == 0)
            return false;
        buffer_append(out, SPAN("\n"));
    }

    span found = line;
    for (size_t indent = indent_of(line); text.size > 0;) {
        line = span_cut(&text, '\n');
        span content = span_trim(line);
        if (content.size == 0 || content.data[0] == '#')
            continue;
        bool is_closing = content.data[0] == '}' && indent_of(line) == indent;
        if (is_closing || indent_of(line) > indent)
            found.size = (size_t)(content.data + content.size - found.data);
        if (indent_of(line) <= indent)
            break;
    }
    found.size -= span_ends_with(found, SPAN("\r"));
    found.size -= span_ends_with(found, SPAN(",")); /* JSON's, before the next section */
    buffer_append(out, found);
    return true;
}
