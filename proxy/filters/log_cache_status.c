#include "proxy/filters/log_cache_status.h"

static body_filter *note_cache_status(const filter_call *call) {
    request *req = call->req;
    req->cache_status = arena_copy(
        &req->arena, http_fields_joined(&call->head->fields, &req->arena, SPAN("Cache-Status")));
    return NULL;
}

static bool is_logged(const void *options) {
    return *(const bool *)options;
}

const filter log_cache_status_filter = {
    .name = "log_cache_status", .apply = note_cache_status, .is_enabled = is_logged};
