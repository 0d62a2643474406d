#include "admin/request.h"

#include "base/core/buffer.h"
#include "base/core/json.h"
#include "base/core/memory.h"
#include "base/http/url.h"

#include <stdarg.h>
#include <stdio.h>

span admin_request_parameter(admin_request *req, const char *name) {
    for (span rest = req->query; rest.size > 0;) {
        span value = span_cut(&rest, '&');
        if (!span_equal(span_cut(&value, '='), span_of(name)))
            continue;
        if (value.size == 0)
            return SPAN("");
        span decoded;
        return url_decode(&req->arena, value, &decoded) ? decoded : value;
    }
    return (span){NULL, 0};
}

json_t *admin_request_json(const admin_request *req, fault *why) {
    json_error_t error;
    json_t *body = json_loadb(req->body.data, req->body.size, JSON_REJECT_DUPLICATES, &error);
    if (json_is_object(body))
        return body;
    fault_set(why, "the body must be a JSON object: %s", body ? "this is an array" : error.text);
    json_decref(body);
    return NULL;
}

void admin_reply(admin_request *req, unsigned status, const char *content_type, span body) {
    if (req->connection) {
        if (content_type)
            http_fields_add(&req->reply_fields, &req->arena, HTTP_CONTENT_TYPE,
                            span_of(content_type));
        req->send_reply(req->connection, status, body);
    }
    arena_free_secret(&req->arena);
}

static int append_json(const char *bytes, size_t size, void *out) {
    buffer_append(out, span_make(bytes, size));
    return 0;
}

void admin_reply_json(admin_request *req, unsigned status, json_t *body) {
    buffer text = {0};
    /* At Jansson's default of 17 digits, 0.42 reads 0.41999999999999998. */
    int failed = json_dump_callback(body, append_json, &text, JSON_REAL_PRECISION(15));
    ASSERT(!failed);
    buffer_append(&text, SPAN("\n"));
    admin_reply(req, status, "application/json", buffer_span(&text));
    buffer_free(&text);
    json_decref(body);
}

void admin_reply_error(admin_request *req, unsigned status, const char *format, ...) {
    buffer text = {0};
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(&text, format, arguments);
    va_end(arguments);
    admin_reply_json(req, status, json_pack("{so}", "error", json_from_bytes(buffer_span(&text))));
    buffer_free(&text);
}
