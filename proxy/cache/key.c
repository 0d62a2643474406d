#include "proxy/cache/key.h"

#include "proxy/cache/vary.h"

/* A query with more is kept as it is, which is always safe. */
#define PARAMETERS_MOST 64

#define LISTENER_MARK SPAN(" @")

static bool is_listed(const option_texts *patterns, span name) {
    for (size_t i = 0; i < patterns->count; i++) {
        span pattern = span_of(patterns->items[i]);
        if (span_ends_with(pattern, SPAN("*"))
                ? span_starts_with(name, span_first(pattern, pattern.size - 1))
                : span_equal(name, pattern))
            return true;
    }
    return false;
}

static span parameter_name(span parameter) {
    return span_cut(&parameter, '=');
}

/* An origin may percent-decode a parameter's name, or split parameters at ';'. If the key left out
 * a parameter that the origin reads, one client could choose what all others are served. */
static bool parameter_counts(memory_arena *arena, span parameter,
                             const cache_key_options *options) {
    span name;
    if (span_has(parameter, ';') || !url_decode(arena, parameter_name(parameter), &name))
        return true;
    return parameter.size > 0 && !is_listed(&options->ignore_parameters, name) &&
           (options->only_parameters.count == 0 || is_listed(&options->only_parameters, name));
}

/* By name alone, so that the values of a repeated parameter keep their order. */
static bool parameter_precedes(span first, span second) {
    span a = parameter_name(first), b = parameter_name(second);
    int order = memcmp(a.data, b.data, MIN(a.size, b.size));
    return order != 0 ? order < 0 : a.size < b.size;
}

static char *put(char *place, span text) {
    return text.size > 0 ? mempcpy(place, text.data, text.size) : place;
}

span key_target(memory_arena *arena, span target, const cache_key_options *options) {
    if (options->query == CACHE_QUERY_KEEP && options->only_parameters.count == 0 &&
        options->ignore_parameters.count == 0)
        return target;
    span query = target, path = span_cut(&query, '?');
    if (options->query == CACHE_QUERY_IGNORE)
        return path;

    span kept[PARAMETERS_MOST];
    size_t count = 0;
    while (query.size > 0) {
        span parameter = span_cut(&query, '&');
        if (!parameter_counts(arena, parameter, options))
            continue;
        if (count == PARAMETERS_MOST)
            return target;
        size_t place = count++;
        while (options->query == CACHE_QUERY_SORT && place > 0 &&
               parameter_precedes(parameter, kept[place - 1])) {
            kept[place] = kept[place - 1];
            place--;
        }
        kept[place] = parameter;
    }

    char *text = arena_alloc(arena, target.size), *end = put(text, path);
    for (size_t i = 0; i < count; i++)
        end = put(put(end, i == 0 ? SPAN("?") : SPAN("&")), kept[i]);
    return span_make(text, (size_t)(end - text));
}

/* A final dot or an odd port stays: the origin sees them, and may write them into its reply. */
static span without_default_port(bool is_tls, span authority) {
    span default_port = is_tls ? SPAN(":443") : SPAN(":80");
    return span_ends_with(authority, default_port)
               ? span_first(authority, authority.size - default_port.size)
               : authority;
}

static span fold_authority(memory_arena *arena, bool is_tls, span authority) {
    span kept = without_default_port(is_tls, authority);
    char *folded = arena_alloc(arena, kept.size);
    for (size_t i = 0; i < kept.size; i++)
        folded[i] = ascii_lower(kept.data[i]);
    return span_make(folded, kept.size);
}

bool key_host_is_folded(const request *req) {
    /* `host` is the start of `authority` in lower case, and the rest has no letters. */
    return span_starts_with(req->authority, req->host) &&
           without_default_port(req->is_https, req->authority).size == req->authority.size;
}

void key_fold_host(request *req) {
    if (key_host_is_folded(req))
        return;
    req->sent_authority = req->authority;
    req->authority = fold_authority(&req->arena, req->is_https, req->authority);
    for (size_t i = 0; i < req->head.fields.count; i++)
        if (req->head.fields.items[i].id == HTTP_HOST)
            req->head.fields.items[i].value = req->authority;
}

static span join_url(memory_arena *arena, bool is_tls, span folded_authority, span target) {
    return arena_join(arena, is_tls ? SPAN("https://") : SPAN("http://"), folded_authority, target);
}

span key_url(memory_arena *arena, bool is_tls, span authority, span target) {
    return join_url(arena, is_tls, fold_authority(arena, is_tls, authority), target);
}

/* Every cookie of that name, since origins differ on which of several counts. */
static void append_cookie(buffer *out, const http_fields *fields, span name) {
    for (size_t i = 0; i < fields->count; i++) {
        span rest = fields->items[i].id == HTTP_COOKIE ? fields->items[i].value : SPAN("");
        while (rest.size > 0) {
            span value = span_trim(span_cut(&rest, ';'));
            if (span_equal(span_trim(span_cut(&value, '=')), name))
                vary_append_secret(out, value);
        }
    }
    buffer_append(out, SPAN("\n"));
}

span key_name(request *req, span target, const cache_key_options *options) {
    span name = key_host_is_folded(req)
                    ? join_url(&req->arena, req->is_https, req->authority, target)
                    : key_url(&req->arena, req->is_https, req->authority, target);
    if (req->fallback_site_name.size > 0)
        name = arena_join(&req->arena, name, SPAN(" "), req->fallback_site_name);
    if (req->site_listener.size > 0)
        name = arena_join(&req->arena, name, LISTENER_MARK, req->site_listener);
    if (!key_has_extras(options) && req->forwarded_extras.size + req->partition.size == 0)
        return name;

    /* With their names, so that objects stored under other options never match. */
    buffer extras = {0};
    if (req->forwarded_extras.size > 0)
        vary_append_secret(&extras, req->forwarded_extras);
    if (req->partition.size > 0) {
        buffer_append(&extras, SPAN("/"));
        vary_append_secret(&extras, req->partition);
    }
    for (size_t i = 0; i < options->headers.count; i++) {
        buffer_append(&extras, options->headers.items[i]);
        buffer_append(&extras, SPAN(":"));
        vary_append_field(&extras, options->headers.items[i], req);
    }
    for (size_t i = 0; i < options->cookies.count; i++) {
        buffer_append(&extras, options->cookies.items[i]);
        buffer_append(&extras, SPAN("="));
        append_cookie(&extras, &req->head.fields, options->cookies.items[i]);
    }
    name = arena_join(&req->arena, name, SPAN("\n"), buffer_span(&extras));
    buffer_free(&extras);
    return name;
}

span key_name_for_peers(request *req, span name) {
    if (req->site_listener.size == 0)
        return name;
    span first_line = key_name_without_extras(name), extras = span_after(name, first_line.size);
    span suffix = arena_join(&req->arena, LISTENER_MARK, SPAN(""), req->site_listener);
    return arena_join(&req->arena, span_without_suffix(first_line, suffix), SPAN(""), extras);
}

bool key_split_name(memory_arena *arena, span name, span *host, span *target) {
    span first_line = span_cut(&name, '\n');
    url parts;
    uint16_t port;
    if (!url_split(span_cut(&first_line, ' '), &parts) ||
        !url_split_authority(parts.authority, host, &port))
        return false;
    *host = url_canonical_host(arena, *host);
    *target = parts.target;
    return true;
}

span key_target_of_url(memory_arena *arena, const url *parts) {
    return span_starts_with(parts->target, SPAN("/"))
               ? parts->target
               : arena_join(arena, SPAN(""), SPAN("/"), parts->target);
}

static bool has_scheme(span reference) {
    span path = span_cut(&reference, '?');
    return span_has(span_cut(&path, '/'), ':');
}

/* RFC 3986 §5.2.2, for a reference with neither scheme nor host. */
static span resolve_relative(memory_arena *arena, span base, span reference) {
    if (reference.size == 0)
        return base;
    span base_path = span_cut(&base, '?');
    span rest = reference, path = span_cut(&rest, '?');
    span query = span_after(reference, path.size);
    if (path.size == 0) {
        path = base_path;
    } else if (path.data[0] != '/') {
        while (base_path.size > 1 && base_path.data[base_path.size - 1] != '/')
            base_path.size--;
        path = arena_join(arena, base_path, SPAN(""), path);
    }
    return arena_join(arena, url_remove_dot_segments(arena, path), SPAN(""), query);
}

bool key_resolve_reference(request *req, span reference, span *target) {
    memory_arena *arena = &req->arena;
    reference = span_cut(&reference, '#');
    if (span_starts_with(reference, SPAN("//")))
        reference = arena_join(arena, SPAN("https"), SPAN(":"), reference);
    if (!has_scheme(reference)) {
        *target = resolve_relative(arena, req->head.target, reference);
        return true;
    }
    url parts;
    span host;
    uint16_t port;
    if (!url_split(reference, &parts) || !url_split_authority(parts.authority, &host, &port))
        return false;
    *target = key_target_of_url(arena, &parts);
    return span_equal(url_canonical_host(arena, host), req->host);
}
