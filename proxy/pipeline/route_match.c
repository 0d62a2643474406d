#include "proxy/pipeline/route_match.h"

#include "base/http/url.h"

#include <stdlib.h>

/* The ways in which an origin may read more into a path than RFC 3986 does. */
enum {
    DECODES_SLASH = 1,
    TAKES_BACKSLASH = 2,
    DROPS_PARAMETERS = 4,
    MERGES_SLASHES = 8,
    READING_COUNT = 16,
};

/* The first of `inner` and the routes around it that `path` begins with, or NULL. */
static const route *innermost_match(const route *inner, span path) {
    while (inner && !span_starts_with(path, span_of(inner->path)))
        inner = inner->outer;
    return inner;
}

static int compare_routes(const void *a, const void *b) {
    const route *first = *(route *const *)a, *second = *(route *const *)b;
    int order = strcmp(first->path, second->path);
    return order ? order : (first > second) - (first < second);
}

void route_match_prepare(site *site_config, memory_arena *arena) {
    size_t count = site_config->routes.count;
    route **sorted = site_config->sorted_routes = arena_alloc(arena, count * sizeof(route *));
    for (size_t i = 0; i < count; i++)
        sorted[i] = &site_config->routes.items[i];
    qsort(sorted, count, sizeof(route *), compare_routes);
    for (size_t i = 0; i < count; i++)
        sorted[i]->outer = innermost_match(i ? sorted[i - 1] : NULL, span_of(sorted[i]->path));
}

static bool sorts_after(span prefix, span path) {
    int order = path.size ? memcmp(prefix.data, path.data, MIN(prefix.size, path.size)) : 0;
    return order ? order > 0 : prefix.size > path.size;
}

/* Whatever begins `path` also begins the last route that does not sort after it. */
static const route *longest_prefix(const site *site_config, span path) {
    size_t low = 0, high = site_config->routes.count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (sorts_after(span_of(site_config->sorted_routes[middle]->path), path))
            high = middle;
        else
            low = middle + 1;
    }
    const route *found = innermost_match(low ? site_config->sorted_routes[low - 1] : NULL, path);
    return found ? found : &site_config->whole;
}

static bool is_plain(span path) {
    for (size_t i = 0; i < path.size; i++) {
        char c = path.data[i];
        if (c == '%' || c == '\\' || c == ';' ||
            (i > 0 && path.data[i - 1] == '/' && (c == '/' || c == '.')))
            return false;
    }
    return true;
}

/* The byte that an escape at the start of `text` stands for, or -1. */
static int escaped_byte(span text) {
    if (text.size < 3 || text.data[0] != '%')
        return -1;
    int high = ascii_hex_value(text.data[1]), low = ascii_hex_value(text.data[2]);
    return high < 0 || low < 0 ? -1 : high << 4 | low;
}

/* RFC 3986 §6.2.2: %2E is a dot like any other. */
static span resolve_dots(memory_arena *arena, span path) {
    char *out = arena_alloc(arena, path.size);
    size_t size = 0;
    for (size_t i = 0; i < path.size; i++) {
        bool is_dot = escaped_byte(span_after(path, i)) == '.';
        out[size++] = (char)(is_dot ? '.' : path.data[i]);
        i += is_dot ? 2 : 0;
    }
    span resolved = url_remove_dot_segments(arena, span_make(out, size));
    return resolved.size == size ? path : resolved;
}

static span read_path(memory_arena *arena, span path, unsigned reading) {
    char *out = arena_alloc(arena, path.size);
    size_t size = 0;
    bool in_parameter = false;
    for (size_t i = 0; i < path.size; i++) {
        int byte = escaped_byte(span_after(path, i));
        char c = path.data[i];
        if (byte >= 0 && (byte != '/' || reading & DECODES_SLASH)) {
            c = (char)byte;
            i += 2;
        }
        if (c == '\\' && reading & TAKES_BACKSLASH)
            c = '/';
        in_parameter = c != '/' && (in_parameter || (c == ';' && reading & DROPS_PARAMETERS));
        if (!in_parameter &&
            !(c == '/' && reading & MERGES_SLASHES && size > 0 && out[size - 1] == '/'))
            out[size++] = c;
    }
    return span_make(out, size);
}

static const route *agreed_route(const site *site_config, span path) {
    const route *agreed = NULL;
    for (unsigned reading = 0; reading < READING_COUNT; reading++) {
        memory_arena scratch = {0};
        const route *found = longest_prefix(
            site_config, url_remove_dot_segments(&scratch, read_path(&scratch, path, reading)));
        arena_free(&scratch);
        if (agreed && found != agreed)
            return NULL;
        agreed = found;
    }
    return agreed;
}

const route *route_match(const site *site_config, memory_arena *arena, span *target) {
    if (site_config->routes.count == 0)
        return &site_config->whole;
    span query = *target;
    span path = span_cut(&query, '?');
    if (is_plain(path))
        return longest_prefix(site_config, path);

    span resolved = resolve_dots(arena, path);
    if (resolved.data != path.data)
        *target = arena_join(arena, resolved, SPAN(""), span_after(*target, path.size));
    return agreed_route(site_config, resolved);
}
