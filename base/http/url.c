#include "base/http/url.h"

static bool is_letter(char c) {
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z');
}

static bool is_scheme(span text) {
    for (size_t i = 0; i < text.size; i++) {
        char c = text.data[i];
        if (!is_letter(c) && (i == 0 || !(ascii_is_digit(c) || span_has(SPAN("+-."), c))))
            return false;
    }
    return text.size > 0;
}

bool url_split(span text, url *parts) {
    span rest = span_cut(&text, '#');
    parts->scheme = span_cut(&rest, ':');
    if (!is_scheme(parts->scheme) || !span_starts_with(rest, SPAN("//")))
        return false;
    rest = span_after(rest, 2);
    size_t size = 0;
    while (size < rest.size && rest.data[size] != '/' && rest.data[size] != '?')
        size++;
    parts->authority = span_first(rest, size);
    parts->target = span_after(rest, size);
    return size > 0 && !span_has(parts->authority, '@');
}

/* The size of the host at the start of `authority`; 0 if there is none. */
static size_t host_size(span authority) {
    size_t size = 0;
    if (span_starts_with(authority, SPAN("["))) {
        for (size = 1; size < authority.size && authority.data[size] != ']'; size++)
            if (ascii_hex_value(authority.data[size]) < 0 &&
                !span_has(SPAN(":."), authority.data[size]))
                return 0;
        return size > 1 && size < authority.size ? size + 1 : 0;
    }
    for (; size < authority.size; size++) {
        char c = authority.data[size];
        if (is_letter(c) || ascii_is_digit(c) || c == '-' || c == '_' || c == '~')
            continue;
        if (c == ':')
            break;
        bool ends_label = c == '.' && size > 0 && authority.data[size - 1] != '.';
        if (!ends_label)
            return 0;
    }
    return size;
}

bool url_split_authority(span authority, span *host, uint16_t *port) {
    *host = span_first(authority, host_size(authority));
    span rest = span_after(authority, host->size);
    uint64_t number = 0;
    if (host->size == 0 || host->size > 255 || (rest.size > 0 && rest.data[0] != ':') ||
        (rest.size > 1 && (!span_to_u64(span_after(rest, 1), &number) || number > UINT16_MAX)))
        return false;
    *port = (uint16_t)number;
    return true;
}

span url_canonical_host(memory_arena *arena, span host) {
    if (host.size > 0 && host.data[host.size - 1] == '.')
        host.size--;
    size_t same = 0;
    while (same < host.size && ascii_lower(host.data[same]) == host.data[same])
        same++;
    if (same == host.size)
        return host;
    char *lower = arena_alloc(arena, host.size);
    for (size_t i = 0; i < host.size; i++)
        lower[i] = ascii_lower(host.data[i]);
    return span_make(lower, host.size);
}

bool url_decode(memory_arena *arena, span text, span *decoded) {
    *decoded = text;
    if (!span_has(text, '%'))
        return true;
    char *bytes = arena_alloc(arena, text.size);
    size_t size = 0;
    for (size_t i = 0; i < text.size; i++) {
        if (text.data[i] != '%') {
            bytes[size++] = text.data[i];
            continue;
        }
        int high = i + 2 < text.size ? ascii_hex_value(text.data[i + 1]) : -1;
        int low = high >= 0 ? ascii_hex_value(text.data[i + 2]) : -1;
        if (low < 0)
            return false;
        bytes[size++] = (char)(high << 4 | low);
        i += 2;
    }
    *decoded = span_make(bytes, size);
    return true;
}

int url_escaped_byte(span text) {
    if (text.size < 3 || text.data[0] != '%')
        return -1;
    int high = ascii_hex_value(text.data[1]), low = ascii_hex_value(text.data[2]);
    return high < 0 || low < 0 ? -1 : high << 4 | low;
}

span url_remove_dot_segments(memory_arena *arena, span path) {
    if (path.size == 0 || !memmem(path.data, path.size, "/.", 2))
        return path;
    char *out = arena_alloc(arena, path.size);
    size_t size = 0;
    span rest = span_after(path, 1);
    for (bool last = false; !last;) {
        last = !span_has(rest, '/');
        span segment = span_cut(&rest, '/');
        bool up = span_equal(segment, SPAN(".."));
        if (up) {
            const char *slash = memrchr(out, '/', size);
            size = slash ? (size_t)(slash - out) : 0;
        }
        if (up || span_equal(segment, SPAN("."))) {
            if (!last)
                continue;
            segment.size = 0;
        }
        out[size++] = '/';
        memcpy(out + size, segment.data, segment.size);
        size += segment.size;
    }
    return span_make(out, size);
}
