#include "proxy/message/path_reading.h"

#include "base/http/url.h"

bool path_is_plain(span path) {
    for (size_t i = 0; i < path.size; i++) {
        char c = path.data[i];
        if (c == '%' || c == '\\' || c == ';' ||
            (i > 0 && path.data[i - 1] == '/' && (c == '/' || c == '.')))
            return false;
    }
    return true;
}

path_reading path_doubts(span path) {
    path_reading doubts = READING_STRICT;
    for (size_t i = 0; i < path.size; i++) {
        int byte = url_escaped_byte(span_after(path, i));
        char c = (char)(byte >= 0 ? byte : path.data[i]);
        if (byte == '/')
            doubts |= READING_DECODES_SLASH;
        else if (c == '\\')
            doubts |= READING_TAKES_BACKSLASH;
        else if (c == ';')
            doubts |= READING_DROPS_PARAMETERS;
        else if (c == '/' && i > 0 && path.data[i - 1] == '/')
            doubts |= READING_MERGES_SLASHES;
    }
    /* Each of the others can bring two slashes together. */
    return doubts ? doubts | READING_MERGES_SLASHES : doubts;
}

span path_read(memory_arena *arena, span path, path_reading reading) {
    char *out = arena_alloc(arena, path.size);
    size_t size = 0;
    bool in_parameter = false;
    for (size_t i = 0; i < path.size; i++) {
        int byte = url_escaped_byte(span_after(path, i));
        char c = path.data[i];
        if (byte >= 0 && (byte != '/' || reading & READING_DECODES_SLASH)) {
            c = (char)byte;
            i += 2;
        }
        if (c == '\\' && reading & READING_TAKES_BACKSLASH)
            c = '/';
        in_parameter =
            c != '/' && (in_parameter || (c == ';' && reading & READING_DROPS_PARAMETERS));
        if (!in_parameter &&
            !(c == '/' && reading & READING_MERGES_SLASHES && size > 0 && out[size - 1] == '/'))
            out[size++] = c;
    }
    return span_make(out, size);
}

size_t path_spelt_offset(span path, size_t read_offset) {
    size_t offset = 0;
    for (; read_offset > 0 && offset < path.size; read_offset--) {
        int byte = url_escaped_byte(span_after(path, offset));
        offset += byte >= 0 && byte != '/' ? 3 : 1;
    }
    return offset;
}

/* RFC 3986 §6.2.2: %2E is a dot like any other. */
span path_resolve_dots(memory_arena *arena, span path) {
    char *out = arena_alloc(arena, path.size);
    size_t size = 0;
    for (size_t i = 0; i < path.size; i++) {
        bool is_dot = url_escaped_byte(span_after(path, i)) == '.';
        out[size++] = (char)(is_dot ? '.' : path.data[i]);
        i += is_dot ? 2 : 0;
    }
    span resolved = url_remove_dot_segments(arena, span_make(out, size));
    return resolved.size == size ? path : resolved;
}

bool path_may_climb(span path) {
    if (path_is_plain(path))
        return false;
    memory_arena scratch = {0};
    path_reading doubts = path_doubts(path), reading = READING_STRICT;
    bool climbs = false;
    do {
        for (span rest = path_read(&scratch, path, reading); rest.size > 0;)
            climbs |= span_equal(span_cut(&rest, '/'), SPAN(".."));
        reading = path_reading_next(reading, doubts);
    } while (reading != READING_STRICT);
    arena_free(&scratch);
    return climbs;
}
