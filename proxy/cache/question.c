#include "proxy/cache/question.h"

#include "proxy/cache/key.h"

static void take_field(question *wanted, const http_field *field) {
    switch (field->id) {
    case HTTP_AUTHORIZATION:
        wanted->traits.has_credentials = true;
        break;
    case HTTP_COOKIE:
        wanted->traits.has_cookie = true;
        break;
    case HTTP_IF_NONE_MATCH:
    case HTTP_IF_MODIFIED_SINCE:
        wanted->is_conditional = true;
        break;
    case HTTP_IF_MATCH:
    case HTTP_IF_UNMODIFIED_SINCE:
        wanted->is_for_origin = true;
        break;
    case HTTP_RANGE:
        wanted->has_range = wanted->traits.is_get; /* RFC 9110 §14.2 */
        break;
    case HTTP_ACCEPT:
        wanted->expects_a_stream = span_starts_with(field->value, SPAN("text/event-stream"));
        break;
    default:
        break;
    }
}

void question_read(question *wanted, request *req, const cache_route_options *options) {
    const http_fields *fields = &req->head.fields;
    *wanted = (question){
        .req = req,
        .options = options,
        .target = key_target(&req->arena, req->head.target, &options->key),
        .given = directives_of_request(fields),
        .traits.is_get = span_equal(req->head.method, SPAN("GET")),
        .traits.has_credentials = req->client.certificate.size > 0,
    };
    wanted->name = key_name(req, wanted->target, &options->key);
    wanted->traits.no_store = wanted->given.no_store;
    for (size_t i = 0; i < fields->count; i++)
        take_field(wanted, &fields->items[i]);
}

question question_for_clone(const question *wanted, request *clone) {
    question copy = *wanted;
    copy.req = clone;
    copy.name = arena_copy(&clone->arena, wanted->name);
    copy.target = span_equal(wanted->target, clone->head.target)
                      ? clone->head.target
                      : arena_copy(&clone->arena, wanted->target);
    return copy;
}

void question_make_plain(request *req) {
    static const http_name particulars[] = {
        HTTP_RANGE,         HTTP_IF_RANGE, HTTP_IF_NONE_MATCH, HTTP_IF_MODIFIED_SINCE,
        HTTP_CACHE_CONTROL, HTTP_PRAGMA,
    };
    req->head.method = SPAN("GET");
    for (size_t i = 0; i < COUNT_OF(particulars); i++)
        http_fields_remove(&req->head.fields, particulars[i]);
}
