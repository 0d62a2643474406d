#include "proxy/pipeline/route_match.h"

#include "base/http/url.h"
#include "proxy/message/path_reading.h"

#include <stdlib.h>

static const char *text_of(const route *route_config) {
    return route_config->exact ? route_config->exact : route_config->path;
}

/* The first of `inner` and the routes around it that `path` begins with, or NULL. */
static const route *innermost_match(const route *inner, span path) {
    while (inner && !span_starts_with(path, span_of(text_of(inner))))
        inner = inner->outer;
    return inner;
}

/* Routes with one path are tried from the last to the first. So those with conditions come last,
 * and in the reverse of their order in the file. */
static int compare_routes(const void *a, const void *b) {
    const route *first = *(route *const *)a, *second = *(route *const *)b;
    bool has_conditions = route_conditions_exist(&first->conditions);
    int order = strcmp(text_of(first), text_of(second));
    if (order == 0)
        order = has_conditions - route_conditions_exist(&second->conditions);
    return order ? order : ((first > second) - (first < second)) * (has_conditions ? -1 : 1);
}

static void sort_routes(route_list *routes) {
    qsort(routes->items, routes->count, sizeof(route *), compare_routes);
    for (size_t i = 0; i < routes->count; i++)
        routes->items[i]->outer =
            innermost_match(i ? routes->items[i - 1] : NULL, span_of(text_of(routes->items[i])));
}

void route_match_prepare(site *site_config, memory_arena *arena) {
    size_t size = site_config->routes.count * sizeof(route *);
    route_index *index = &site_config->index;
    *index = (route_index){.exact.items = arena_alloc(arena, size),
                           .regexes.items = arena_alloc(arena, size),
                           .prefixes.items = arena_alloc(arena, size)};
    for (size_t i = 0; i < site_config->routes.count; i++) {
        route *next = &site_config->routes.items[i];
        route_list *kind = next->exact   ? &index->exact
                           : next->regex ? &index->regexes
                                         : &index->prefixes;
        kind->items[kind->count++] = next;
    }
    sort_routes(&index->exact);
    sort_routes(&index->prefixes);
}

static bool sorts_after(span prefix, span path) {
    int order = path.size ? memcmp(prefix.data, path.data, MIN(prefix.size, path.size)) : 0;
    return order ? order > 0 : prefix.size > path.size;
}

/* Whatever begins `path` also begins the last route that does not sort after it. */
static const route *longest_prefix(const route_list *sorted, span path) {
    size_t low = 0, high = sorted->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (sorts_after(span_of(text_of(sorted->items[middle])), path))
            high = middle;
        else
            low = middle + 1;
    }
    return innermost_match(low ? sorted->items[low - 1] : NULL, path);
}

static regex_result test_conditions(const route *candidate, request *req) {
    return route_conditions_exist(&candidate->conditions)
               ? route_conditions_test(&candidate->conditions, req)
               : REGEX_MATCH;
}

/* The route for one reading of the path; NULL if a regex gave up. `groups` may be NULL. */
static const route *find_route(const site *site_config, request *req, span path,
                               regex_groups *groups) {
    const route_index *index = &site_config->index;
    regex_result result;
    for (const route *next = index->exact.count > 0 ? longest_prefix(&index->exact, path) : NULL;
         next && strlen(next->exact) == path.size; next = next->outer)
        if ((result = test_conditions(next, req)) != REGEX_NO_MATCH)
            return result == REGEX_MATCH ? next : NULL;

    for (size_t i = 0; i < index->regexes.count; i++) {
        const route *next = index->regexes.items[i];
        if ((result = regex_match(next->regex, path, groups)) == REGEX_MATCH)
            result = test_conditions(next, req);
        if (result != REGEX_NO_MATCH)
            return result == REGEX_MATCH ? next : NULL;
    }

    for (const route *next = longest_prefix(&index->prefixes, path); next; next = next->outer)
        if ((result = test_conditions(next, req)) != REGEX_NO_MATCH)
            return result == REGEX_MATCH ? next : NULL;
    return &site_config->whole;
}

static refusal check_other_readings(const site *site_config, request *req, span path,
                                    const route *strict) {
    /* Some origins end a path at a NUL, which would change how it ends. */
    const route_index *index = &site_config->index;
    if (index->exact.count + index->regexes.count > 0 && memmem(path.data, path.size, "%00", 3))
        return REFUSAL_AMBIGUOUS_PATH;

    path_reading doubts = path_doubts(path), reading = READING_STRICT;
    while ((reading = path_reading_next(reading, doubts)) != READING_STRICT) {
        memory_arena scratch = {0};
        span read = url_remove_dot_segments(&scratch, path_read(&scratch, path, reading));
        const route *found = find_route(site_config, req, read, NULL);
        arena_free(&scratch);
        if (found != strict)
            return found ? REFUSAL_AMBIGUOUS_PATH : REFUSAL_REGEX_LIMIT;
    }
    return REFUSAL_NONE;
}

/* With the prefix `/app` stripped, `/appadmin` is the same page as `/app/admin`, so it must not get
 * past a route for that. */
static refusal check_stripped(const site *site_config, request *req, span path,
                              const route *found) {
    if (!found->rewrite.strips_prefix || !found->path ||
        span_ends_with(span_of(found->path), SPAN("/")))
        return REFUSAL_NONE;
    span prefix = span_first(path, path_spelt_offset(path, strlen(found->path)));
    span rest = span_after(path, prefix.size);
    if (rest.size == 0 || rest.data[0] == '/')
        return REFUSAL_NONE;
    span twin = path_resolve_dots(&req->arena, arena_join(&req->arena, prefix, SPAN("/"), rest));
    const route *other =
        find_route(site_config, req, path_read(&req->arena, twin, READING_STRICT), NULL);
    if (other != found)
        return other ? REFUSAL_AMBIGUOUS_PATH : REFUSAL_REGEX_LIMIT;
    return check_other_readings(site_config, req, twin, found);
}

/* `groups` are views of `read`, the strict reading of `path`. The result has views of `path`. */
static const regex_groups *spell_groups(memory_arena *arena, const regex_groups *groups, span read,
                                        span path) {
    regex_groups *spelt = arena_alloc(arena, sizeof *spelt);
    *spelt = *groups;
    for (size_t i = 0; read.data != path.data && i < REGEX_GROUPS; i++) {
        span group = groups->items[i];
        if (!group.data)
            continue;
        span rest = span_after(path, path_spelt_offset(path, (size_t)(group.data - read.data)));
        spelt->items[i] = span_first(rest, path_spelt_offset(rest, group.size));
    }
    return spelt;
}

static span resolve_dots(request *req, span path) {
    span resolved = path_resolve_dots(&req->arena, path);
    if (resolved.data != path.data) {
        req->sent_target = req->head.target;
        req->head.target =
            arena_join(&req->arena, resolved, SPAN(""), span_after(req->sent_target, path.size));
    }
    return resolved;
}

static refusal match_path(const site *site_config, request *req) {
    span query = req->head.target, path = span_cut(&query, '?'), read = path;
    bool is_plain = path_is_plain(path);
    if (!is_plain) {
        path = resolve_dots(req, path);
        read = path_read(&req->arena, path, READING_STRICT);
    }
    regex_groups groups = {0};
    const route *found = find_route(site_config, req, read, &groups);
    if (!found)
        return REFUSAL_REGEX_LIMIT;
    refusal reason = is_plain ? REFUSAL_NONE : check_other_readings(site_config, req, path, found);
    if (reason == REFUSAL_NONE)
        reason = check_stripped(site_config, req, path, found);
    if (reason != REFUSAL_NONE)
        return reason;
    /* The service has its own rules for paths, and may not read this one as the origin does. */
    if (!is_plain && found->forward_auth.url && path_may_climb(path))
        return REFUSAL_AMBIGUOUS_PATH;
    if (found->regex)
        req->captures = spell_groups(&req->arena, &groups, read, path);
    req->route = found;
    return REFUSAL_NONE;
}

refusal route_match(const site *site_config, request *req) {
    if (site_config->routes.count > 0 || site_config->whole.rewrite.to.source ||
        site_config->whole.forward_auth.url)
        return match_path(site_config, req);
    req->route = &site_config->whole;
    return REFUSAL_NONE;
}
