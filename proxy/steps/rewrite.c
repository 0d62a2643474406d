#include "proxy/steps/rewrite.h"

#include "base/config/config.h"
#include "proxy/message/path_reading.h"

static void rewrite_finish(config *file, void *loaded) {
    const rewrite_options *options = loaded;
    if (!options->to.source)
        return;
    span to = span_of(options->to.source), query = to, path = span_cut(&query, '?');
    const char *mistake = NULL;
    if (options->strips_prefix)
        mistake = "this replaces the whole path; remove strip_prefix";
    else if (to.data[0] != '/' && memmem(path.data, path.size, "://", 3))
        mistake = "this changes only the path; for another host, use redirect or origins";
    else if (to.data[0] != '/' && to.data[0] != '$')
        mistake = "write the new path, such as /users/$1; the pattern goes in the route's regex";
    else if (!http_is_field_value(to) || span_has(to, ' ') || span_has(to, '#'))
        mistake = "write one path, with no flag after it; a space is %20, and # is %23";
    else if (path_may_climb(path))
        mistake = "remove the .. segment";
    if (mistake)
        config_fault(file, &options->to, "rewrite: %s", mistake);
}

static const option rows[] = {
    {"rewrite", OPTION_CUSTOM, offsetof(rewrite_options, to), .custom = &template_option,
     .help = "The path that the origin gets. The query is kept, unless this has a `?`."},
    {"strip_prefix", OPTION_BOOL, offsetof(rewrite_options, strips_prefix),
     .help = "The origin gets the path without the route's `path`."},
};

const option_table rewrite_option_table = {OPTION_ROWS(rewrite_options, rows),
                                           .finish = rewrite_finish};

/* With exactly one slash at its start. */
static span rooted(memory_arena *arena, span target) {
    while (span_starts_with(target, SPAN("//")))
        target = span_after(target, 1);
    return span_starts_with(target, SPAN("/")) ? target
                                               : arena_join(arena, SPAN("/"), SPAN(""), target);
}

static span expand_target(request *req, const text_template *to) {
    span target = template_expand(to, req, PLACE_URL), query = target;
    span path = span_cut(&query, '?');
    if (path.size < target.size)
        return query.size > 0 ? target : path;
    query = req->head.target;
    span_cut(&query, '?');
    return query.size > 0 ? arena_join(&req->arena, path, SPAN("?"), query) : path;
}

static step_result rewrite(step_call *call) {
    const rewrite_options *options = call->options;
    request *req = call->req;
    span sent = req->head.target;
    if (!span_starts_with(sent, SPAN("/")))
        return STEP_PASS; /* OPTIONS * */
    span target =
        rooted(&req->arena, options->to.source
                                ? expand_target(req, &options->to)
                                : span_after(sent, path_spelt_offset(sent, options->prefix_size)));

    /* Cutting or joining can make a dot segment where the client's path had none: /app../x */
    span query = target;
    if (path_may_climb(span_cut(&query, '?')))
        return step_refuse(call, REFUSAL_BAD_REWRITE);
    req->origin_target = target;
    return STEP_PASS;
}

static bool changes_path(const void *loaded) {
    const rewrite_options *options = loaded;
    return options->to.source || (options->strips_prefix && options->prefix_size > 0);
}

const step rewrite_step = {.name = "rewrite", .run = rewrite, .is_enabled = changes_path};
