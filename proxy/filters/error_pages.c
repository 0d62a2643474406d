#include "proxy/filters/error_pages.h"

#include "base/config/config.h"
#include "proxy/message/digest_fields.h"

static void error_page_finish(config *file, void *loaded) {
    error_page *page = loaded;
    uint64_t status;
    if (span_to_u64(span_of(page->name), &status) && status >= 400 && status <= 599)
        page->status = (unsigned)status;
    else
        config_fault(file, &page->name,
                     "error_pages: '%.40s' is not an error's status; write one from 400 to 599",
                     page->name);
}

static const option rows[] = {
    {"file", OPTION_CUSTOM, offsetof(error_page, file), .custom = &page_file_option,
     .required = true, .help = "Up to 4 MiB, sent as it is. A reload reads it again."},
    {"intercept", OPTION_BOOL, offsetof(error_page, is_for_origin_too),
     .help = "Also replaces the body when the status comes from the origin."},
};

const option_table error_page_table = {OPTION_ROWS(error_page, rows), .shorthand = "file",
                                       .finish = error_page_finish};

typedef struct page_body {
    body_filter filter;
    span unsent;
} page_body;

static pull_status page_peek(body *source, span *bytes) {
    *bytes = CONTAINER_OF(source, page_body, filter.body)->unsent;
    return bytes->size > 0 ? PULL_READY : PULL_END;
}

static void page_consume(body *source, size_t size) {
    page_body *self = CONTAINER_OF(source, page_body, filter.body);
    self->unsent = span_after(self->unsent, size);
}

static void page_close(body_filter *self) {
    (void)self;
}

static const error_page *find_page(const error_page_options *options, unsigned status) {
    for (; options; options = options->outer)
        for (size_t i = 0; i < options->pages.count; i++)
            if (options->pages.items[i].status == status)
                return &options->pages.items[i];
    return NULL;
}

/* A `respond` that has a body of its own keeps it. */
static bool is_own_error(const filter_call *call) {
    return call->is_local && (call->head->content_length == 0 ||
                              http_fields_find(&call->head->fields, HTTP_PROXY_STATUS));
}

static body_filter *replace_body(const filter_call *call) {
    static const body_methods methods = {page_peek, page_consume};
    static const http_name of_old_body[] = {HTTP_CONTENT_ENCODING, HTTP_CONTENT_LOCATION, HTTP_ETAG,
                                            HTTP_LAST_MODIFIED, HTTP_TRAILER};
    http_head *head = call->head;
    const error_page *page = head->status >= 400 ? find_page(call->options, head->status) : NULL;
    if (!page || !(call->is_local ? is_own_error(call) : page->is_for_origin_too))
        return NULL;

    memory_arena *arena = &call->req->arena;
    for (size_t i = 0; i < COUNT_OF(of_old_body); i++)
        http_fields_remove(&head->fields, of_old_body[i]);
    digest_fields_remove(&head->fields);
    http_fields_set(&head->fields, arena, HTTP_CONTENT_TYPE, page->file.type);
    head->content_length = page->file.content.size;
    page_body *self = ARENA_NEW(arena, page_body);
    *self = (page_body){{.body.methods = &methods, .close = page_close}, page->file.content};
    return &self->filter;
}

static bool has_pages(const void *loaded) {
    const error_page_options *options = loaded;
    return options->pages.count > 0 || (options->outer && options->outer->pages.count > 0);
}

const filter error_pages_filter = {
    .name = "error_pages", .apply = replace_body, .is_enabled = has_pages};

static body_filter *replace_body_without_route(const filter_call *call) {
    return call->req->route ? NULL : replace_body(call);
}

const filter site_error_pages_filter = {
    .name = "site_error_pages", .apply = replace_body_without_route, .is_enabled = has_pages};
