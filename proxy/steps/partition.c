#include "proxy/steps/partition.h"

typedef struct partition_variable {
    variable named;
    const struct partition_variable *next;
} partition_variable;

void partition_add_template(partition_options *options, memory_arena *arena,
                            const text_template *sent, loose_parts loose) {
    for (size_t i = 0; i < sent->parts.count; i++) {
        const variable *named = &sent->parts.items[i].variable;
        if (!named->kind)
            continue;
        options->has_request_uri |= named->kind->form == FORM_TARGET;
        if (named->kind->scope == VARIABLE_OF_CLIENT ||
            (named->kind->form == FORM_ARGUMENT && loose.arguments) ||
            (strcmp(named->kind->name, "http_host") == 0 && loose.host)) {
            partition_variable *added = ARENA_NEW(arena, partition_variable);
            *added = (partition_variable){*named, options->variables};
            options->variables = added;
        }
    }
}

static bool is_sent_by_default(http_name id, const variable *named) {
    if (!named->kind)
        return false;
    const char *name = named->kind->name;
    if (strcmp(name, "http_") == 0)
        return http_name_of(named->member) == id &&
               (id == HTTP_X_REAL_IP || id == HTTP_X_FORWARDED_FOR ||
                id == HTTP_X_FORWARDED_PROTO || id == HTTP_X_FORWARDED_HOST);
    if (strcmp(name, "remote_addr") == 0)
        return id == HTTP_X_REAL_IP || id == HTTP_X_FORWARDED_FOR;
    return id == HTTP_X_FORWARDED_FOR && strcmp(name, "proxy_add_x_forwarded_for") == 0;
}

void partition_add_header(partition_options *options, memory_arena *arena, http_name id,
                          const text_template *sent, loose_parts loose) {
    if (sent->parts.count != 1 || !is_sent_by_default(id, &sent->parts.items[0].variable))
        partition_add_template(options, arena, sent, loose);
}

/* With its length, so that no two lists of parts give one text. */
static void append_part(buffer *out, span part) {
    buffer_append_vector(out, part, 4);
}

void partition_apply(const partition_options *options, request *req) {
    /* `$request_uri` keeps the dot segments that the cache's key has lost. */
    span spelling = options->has_request_uri ? req->sent_target : SPAN("");
    if (!partition_is_by_client(options) && spelling.size == 0)
        return;
    buffer text = {0};
    append_part(&text, options->route_text);
    append_part(&text, spelling);
    for (const partition_variable *next = options->variables; next; next = next->next) {
        /* With its name, so that objects stored under another config never match. */
        append_part(&text, span_of(next->named.kind->name));
        append_part(&text, next->named.member);
        append_part(&text, variable_read(&next->named, req));
    }
    req->partition = arena_copy(&req->arena, buffer_span(&text));
    buffer_free(&text);
}

static step_result set_partition(step_call *call) {
    partition_apply(call->options, call->req);
    return STEP_PASS;
}

static bool is_needed(const void *loaded) {
    const partition_options *options = loaded;
    return partition_is_by_client(options) || options->has_request_uri;
}

const step partition_step = {.name = "partition", .run = set_partition, .is_enabled = is_needed};
