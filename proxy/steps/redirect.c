#include "proxy/steps/redirect.h"

#include "base/config/config.h"
#include "proxy/message/local_reply.h"

static void redirect_finish(config *file, void *loaded) {
    const redirect_options *options = loaded;
    span to = span_of(options->to.source);
    if (to.size == 0 || !http_is_field_value(to) || span_has(to, ' '))
        config_fault(
            file, &options->to,
            "redirect: write one URL or path, as in {to: /new, status: 301}; a space is %%20");
    if (options->status < 301 || options->status > 308 ||
        (options->status > 303 && options->status < 307))
        config_fault(file, &options->status, "status: write 301, 302, 303, 307 or 308");
}

static const option rows[] = {
    {"to", OPTION_CUSTOM, offsetof(redirect_options, to), .custom = &template_option,
     .required = true, .help = "A URL or a path. For the request's query, add `$is_args$args`."},
    {"status", OPTION_NUMBER, offsetof(redirect_options, status), .fallback = "302",
     .help = "301, 302, 303, 307 or 308."},
};

const option_table redirect_option_table = {OPTION_ROWS(redirect_options, rows), .shorthand = "to",
                                            .finish = redirect_finish};

static step_result redirect(step_call *call) {
    const redirect_options *options = call->options;
    request *req = call->req;
    span location = template_expand(&options->to, req, PLACE_URL);
    http_head head = {.status = (unsigned)options->status};
    http_fields_add(&head.fields, &req->arena, HTTP_LOCATION,
                    location.size > 0 ? location : SPAN("/"));
    return step_reply(call, local_reply(req, &head, SPAN("")));
}

static bool has_target(const void *options) {
    return ((const redirect_options *)options)->to.source != NULL;
}

const step redirect_step = {.name = "redirect", .run = redirect, .is_enabled = has_target};
