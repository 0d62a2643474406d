#include "proxy/filters/response_headers.h"

#include "proxy/message/header_edits.h"

static body_filter *edit_headers(const filter_call *call) {
    header_edits_apply(call->options, &call->head->fields, call->req);
    return NULL;
}

static bool has_edits(const void *options) {
    return !header_edits_are_empty(options);
}

const filter response_headers_filter = {
    .name = "response_headers", .apply = edit_headers, .is_enabled = has_edits};
