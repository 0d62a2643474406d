#include "proxy/pipeline/route_actions.h"

#include "base/config/config.h"

void route_actions_prepare(config *file, route *route_config) {
    unsigned groups = route_config->regex ? regex_group_count(route_config->regex) : 0;
    template_check_captures(file, "rewrite", &route_config->rewrite.to, groups);
    template_check_captures(file, "redirect", &route_config->redirect.to, groups);
    template_check_captures(file, "body", &route_config->respond.body, groups);
    header_edits_prepare(file, &route_config->upstream.request_headers, groups);
    header_edits_prepare(file, &route_config->response_headers, groups);

    if (route_config->respond.is_given && route_config->redirect.to.source)
        config_fault(file, &route_config->redirect, "give respond or redirect, not both");
    if (route_config->regex && route_config->rewrite.strips_prefix)
        config_fault(
            file, &route_config->rewrite.strips_prefix,
            "strip_prefix: a regex has no prefix; put the rest in ( ), and rewrite to /$1");
}

void route_actions_inherit(config *file, route *route_config, const route *whole) {
    if (!route_answers_itself(route_config) &&
        !config_given(file, &route_config->upstream.origins)) {
        route_config->respond = whole->respond;
        route_config->redirect = whole->redirect;
    }
    if (!route_config->rewrite.to.source &&
        !config_given(file, &route_config->rewrite.strips_prefix))
        route_config->rewrite = whole->rewrite;
    route_config->error_pages.outer = &whole->error_pages;
    route_config->upstream.request_headers.outer = &whole->upstream.request_headers;
    route_config->response_headers.outer = &whole->response_headers;
}

void route_describe_choice(const route *route_config, buffer *out) {
    if (route_config->regex)
        buffer_printf(out, "regex %s\n", regex_pattern(route_config->regex));
    else if (route_config->exact)
        buffer_printf(out, "exact %s\n", route_config->exact);
    else if (route_config->path)
        buffer_printf(out, "path %s\n", route_config->path);
    route_conditions_describe(&route_config->conditions, out);
}

static span describe_choice(memory_arena *arena, const route *route_config) {
    buffer text = {0};
    route_describe_choice(route_config, &text);
    span copy = arena_copy(arena, buffer_span(&text));
    buffer_free(&text);
    return copy;
}

/* For one URL, at most one route has no conditions, so that one needs no `route_text`. */
static void plan_partition(memory_arena *arena, route *route_config) {
    partition_options *plan = &route_config->partition;
    const cache_key_options *key = &route_config->cache.key;
    bool drops_arguments = key->query == CACHE_QUERY_IGNORE ||
                           key->only_parameters.count + key->ignore_parameters.count > 0;
    if (route_conditions_exist(&route_config->conditions))
        plan->route_text = describe_choice(arena, route_config);
    partition_add_template(plan, arena, &route_config->rewrite.to,
                           (loose_parts){drops_arguments, true});
    const loose_parts in_headers = {.arguments = drops_arguments};
    for (const header_edits *edits = &route_config->upstream.request_headers; edits;
         edits = edits->outer) {
        for (size_t i = 0; i < edits->lines.count; i++)
            partition_add_header(plan, arena, edits->lines.items[i].id,
                                 &edits->lines.items[i].value, in_headers);
        for (size_t i = 0; i < edits->replace.count; i++)
            partition_add_template(plan, arena, &edits->replace.items[i].to, in_headers);
    }
}

static void check_tcp_site(config *file, const route *whole) {
    const void *field = whole->respond.is_given              ? (const void *)&whole->respond
                        : whole->redirect.to.source          ? (const void *)&whole->redirect
                        : whole->rewrite.to.source           ? (const void *)&whole->rewrite.to
                        : whole->error_pages.pages.count > 0 ? (const void *)&whole->error_pages
                                                             : NULL;
    if (field)
        config_fault(file, field, "a tcp:// site sees no requests; remove this");
}

void route_actions_complete(config *file, site *site_config) {
    if (site_config->is_tcp)
        check_tcp_site(file, &site_config->whole);
    bool is_partitioned = false, is_cached = false;
    for (size_t i = 0; i < site_route_count(site_config); i++) {
        route *next = site_route(site_config, i);
        const char *prefix = next->exact ? next->exact : next->path;
        next->rewrite.prefix_size = prefix ? strlen(prefix) : 0;
        if (next->respond.is_given)
            respond_prepare(&next->respond, &next->response_headers);
        if (route_answers_itself(next))
            continue;
        plan_partition(config_arena(file), next);
        is_cached |= next->cache.enabled;
        is_partitioned |= next->partition.route_text.size > 0 ||
                          (next->cache.enabled && partition_is_by_client(&next->partition));
    }
    /* A write through one route outdates what any other has stored under its URL. */
    for (size_t i = 0; i < site_route_count(site_config); i++)
        site_route(site_config, i)->cache.key.may_be_partitioned = is_partitioned && is_cached;
}
