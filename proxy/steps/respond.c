#include "proxy/steps/respond.h"

#include "base/config/config.h"
#include "proxy/message/local_reply.h"

static void respond_finish(config *file, void *loaded) {
    respond_options *options = loaded;
    options->is_given = true;
    bool has_body = options->body.parts.count > 0, has_file = options->file.content.data != NULL;
    if (has_body && has_file)
        config_fault(file, &options->file, "respond: give body or file, not both");
    else if ((has_body || has_file) && !http_status_allows_body((unsigned)options->status))
        config_fault(file, &options->status, "status: a %u has no body; remove that",
                     (unsigned)options->status);
    if (options->content_type && (!strchr(options->content_type, '/') ||
                                  !http_is_field_value(span_of(options->content_type))))
        config_fault(file, &options->content_type,
                     "content_type: write a type such as application/json");
}

#define AT(field) offsetof(respond_options, field)
static const option rows[] = {
    {"status", OPTION_NUMBER, AT(status), .fallback = "200", .least = 200, .most = 599,
     .help = "The response's status."},
    {"body", OPTION_CUSTOM, AT(body), .custom = &template_option, .help = "The response's text."},
    {"file", OPTION_CUSTOM, AT(file), .custom = &page_file_option,
     .help = "In place of `body`: a file of up to 4 MiB, sent as it is. A reload reads it again."},
    {"content_type", OPTION_TEXT, AT(content_type),
     .help = "Default: by the file's name, or by whether `body` looks like JSON, HTML or XML; "
             "otherwise plain text."},
};
#undef AT

const option_table respond_option_table = {OPTION_ROWS(respond_options, rows),
                                           .shorthand = "status", .finish = respond_finish};

static span guess_type(span text) {
    text = span_trim(text);
    if (span_starts_with(text, SPAN("<")) && span_ends_with(text, SPAN(">")))
        return span_starts_with(text, SPAN("<?xml")) ? SPAN("application/xml")
                                                     : SPAN("text/html; charset=utf-8");
    if (span_starts_with(text, SPAN("{")) && span_ends_with(text, SPAN("}")))
        return SPAN("application/json");
    return SPAN("text/plain; charset=utf-8");
}

/* A type that is not known is taken for one that a browser might render. */
static template_place place_for(span type) {
    type = span_trim(span_cut(&type, ';'));
    if (span_equal_nocase(type, SPAN("text/plain")))
        return PLACE_KEY;
    return span_ends_with(type, SPAN("json")) || span_ends_with(type, SPAN("javascript"))
               ? PLACE_JSON
               : PLACE_PAGE;
}

void respond_prepare(respond_options *options, const header_edits *edits) {
    options->type = SPAN("");
    if (options->content_type)
        options->type = span_trim(span_of(options->content_type));
    else if (options->file.content.data)
        options->type = options->file.type;
    else if (options->body.parts.count > 0)
        options->type = guess_type(span_of(options->body.source));

    span name = http_name_text(HTTP_CONTENT_TYPE);
    const char *edited = header_edits_last_value(edits, name);
    options->place = edited                            ? place_for(span_of(edited))
                     : header_edits_touch(edits, name) ? PLACE_PAGE
                                                       : place_for(options->type);
    if (edited)
        options->type = SPAN("");
}

static step_result respond(step_call *call) {
    const respond_options *options = call->options;
    request *req = call->req;
    http_head head = {.status = (unsigned)options->status};
    if (options->type.size > 0)
        http_fields_add(&head.fields, &req->arena, HTTP_CONTENT_TYPE, options->type);
    if (template_has_variables(&options->body))
        http_fields_add_named(&head.fields, &req->arena, SPAN("X-Content-Type-Options"),
                              SPAN("nosniff"));
    span content = options->file.content.data
                       ? options->file.content
                       : template_expand(&options->body, req, options->place);
    return step_reply(call, local_reply(req, &head, content));
}

static bool is_given(const void *options) {
    return ((const respond_options *)options)->is_given;
}

const step respond_step = {.name = "respond", .run = respond, .is_enabled = is_given};
