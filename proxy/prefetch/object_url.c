#include "proxy/prefetch/object_url.h"

#include "base/http/url.h"

/* Drops what a browser's parser drops: the fragment, tabs and line ends, and spaces and controls at
 * either end. Before the query, a backslash is a slash. */
static span clean(memory_arena *arena, span text) {
    while (text.size > 0 && (uint8_t)text.data[0] <= ' ')
        text = span_after(text, 1);
    while (text.size > 0 && (uint8_t)text.data[text.size - 1] <= ' ')
        text.size--;
    char *out = arena_alloc(arena, text.size + 1);
    size_t size = 0;
    bool in_query = false;
    for (size_t i = 0; i < text.size && text.data[i] != '#'; i++) {
        char c = text.data[i];
        in_query |= c == '?';
        if (c != '\t' && c != '\n' && c != '\r')
            out[size++] = (char)(c == '\\' && !in_query ? '/' : c);
    }
    return span_make(out, size);
}

/* Takes `scheme:` off the front, if there is one. */
static span take_scheme(span *text) {
    for (size_t i = 0; i < text->size; i++) {
        char c = ascii_lower(text->data[i]);
        if (c == ':' && i > 0) {
            span scheme = span_first(*text, i);
            *text = span_after(*text, i + 1);
            return scheme;
        }
        bool may_follow = ascii_is_digit(c) || c == '+' || c == '-' || c == '.';
        if (!(c >= 'a' && c <= 'z') && !(may_follow && i > 0))
            break;
    }
    return SPAN("");
}

/* Takes `//authority` off the front, and tells whether it is the origin's. */
static bool take_own_authority(memory_arena *arena, const page_origin *origin, span *text) {
    while (span_starts_with(*text, SPAN("/")))
        *text = span_after(*text, 1);
    size_t size = 0;
    while (size < text->size && text->data[size] != '/' && text->data[size] != '?')
        size++;
    span host;
    uint16_t port, usual_port = origin->is_tls ? 443 : 80;
    if (!url_split_authority(span_first(*text, size), &host, &port))
        return false;
    *text = span_after(*text, size);
    return (port ? port : usual_port) == (origin->port ? origin->port : usual_port) &&
           span_equal(url_canonical_host(arena, host), origin->host);
}

static size_t append_encoded(char *out, size_t size, span text, span unsafe) {
    for (size_t i = 0; i < text.size; i++) {
        uint8_t c = (uint8_t)text.data[i];
        if (c > ' ' && c < 0x7f && !span_has(unsafe, (char)c)) {
            out[size++] = (char)c;
            continue;
        }
        out[size++] = '%';
        out[size++] = "0123456789ABCDEF"[c >> 4];
        out[size++] = "0123456789ABCDEF"[c & 15];
    }
    return size;
}

/* 1 for ".", 2 for "..", however they are encoded; 0 for any other segment. */
static unsigned count_dots(span segment) {
    unsigned dots = 0;
    for (; segment.size > 0 && dots < 2; dots++) {
        if (segment.data[0] == '.')
            segment = span_after(segment, 1);
        else if (span_starts_with_nocase(segment, SPAN("%2e")))
            segment = span_after(segment, 3);
        else
            return 0;
    }
    return segment.size == 0 ? dots : 0;
}

/* `out` ends with a slash. */
static size_t append_path(char *out, size_t size, span path) {
    for (bool is_last = false; !is_last;) {
        is_last = !span_has(path, '/');
        span segment = span_cut(&path, '/');
        unsigned dots = count_dots(segment);
        if (dots == 0) {
            size = append_encoded(out, size, segment, SPAN("\"<>`{}^|"));
            if (!is_last)
                out[size++] = '/';
        } else if (dots == 2 && size > 1) {
            do
                size--;
            while (out[size - 1] != '/');
        }
    }
    return size;
}

/* `base` begins with a slash. */
static span join(memory_arena *arena, span base, span reference) {
    if (reference.size == 0)
        return arena_copy(arena, base);
    bool has_query = span_has(reference, '?');
    span query = reference, path = span_cut(&query, '?');
    span start = span_cut(&base, '?');
    if (span_starts_with(path, SPAN("/"))) {
        start = SPAN("/");
        path = span_after(path, 1);
    } else if (path.size > 0) {
        while (start.data[start.size - 1] != '/')
            start.size--;
    }
    char *out = arena_alloc(arena, start.size + 3 * reference.size);
    memcpy(out, start.data, start.size);
    size_t size = append_path(out, start.size, path);
    if (has_query) {
        out[size++] = '?';
        size = append_encoded(out, size, query, SPAN("\"<>'"));
    }
    return span_make(out, size);
}

bool object_url_resolve(memory_arena *arena, const page_origin *origin, span base, span reference,
                        span *target) {
    span rest = clean(arena, reference);
    span scheme = take_scheme(&rest);
    if (scheme.size > 0 &&
        !span_equal_nocase(scheme, origin->is_tls ? SPAN("https") : SPAN("http")))
        return false;
    if (span_starts_with(rest, SPAN("//"))) {
        if (!take_own_authority(arena, origin, &rest))
            return false;
        base = SPAN("/");
    }
    if (!span_starts_with(base, SPAN("/")))
        return false;
    *target = join(arena, base, rest);
    return true;
}
