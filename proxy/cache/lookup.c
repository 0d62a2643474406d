#include "proxy/cache/lookup.h"

#include "proxy/cache/key.h"
#include "proxy/cache/vary.h"
#include "proxy/message/forged_fields.h"

static void take_field(cache_lookup *lookup, const http_field *field) {
    switch (field->id) {
    case HTTP_AUTHORIZATION:
        lookup->traits.has_credentials = true;
        break;
    case HTTP_COOKIE:
        lookup->traits.has_cookie = true;
        break;
    case HTTP_IF_NONE_MATCH:
    case HTTP_IF_MODIFIED_SINCE:
        lookup->is_conditional = true;
        break;
    case HTTP_IF_MATCH:
    case HTTP_IF_UNMODIFIED_SINCE:
        lookup->is_for_origin = true;
        break;
    case HTTP_RANGE:
        lookup->has_range = lookup->traits.is_get; /* RFC 9110 §14.2 */
        break;
    case HTTP_ACCEPT:
        lookup->expects_a_stream = span_starts_with(field->value, SPAN("text/event-stream"));
        break;
    default:
        break;
    }
}

void cache_lookup_init(cache_lookup *lookup, request *req, const cache_route_options *options) {
    const http_fields *fields = &req->head.fields;
    *lookup = (cache_lookup){
        .req = req,
        .options = options,
        .target = key_target(&req->arena, req->head.target, &options->key),
        .control = directives_of_request(fields),
        .traits.is_get = span_equal(req->head.method, SPAN("GET")),
        .traits.has_credentials = req->is_guarded || req->client.certificate.size > 0,
    };
    lookup->name = key_name(req, lookup->target, &options->key);
    lookup->traits.no_store = lookup->control.no_store;
    for (size_t i = 0; i < fields->count; i++)
        take_field(lookup, &fields->items[i]);
}

static bool origin_gets_field(const request *req, span name) {
    for (size_t i = 0; i < req->head.fields.count; i++)
        if (vary_names_resemble(req->head.fields.items[i].name, name))
            return true;
    return req->client.session_handle.size > 0 &&
           span_equal_nocase(name, http_name_text(HTTP_TLSFARM_SESSION));
}

storability_request cache_lookup_traits(const cache_lookup *lookup) {
    storability_request traits = lookup->traits;
    span usual = SPAN(USUAL_IDENTITY_HEADERS);
    for (span name; http_list_next(&usual, &name);)
        traits.has_identity_header |= origin_gets_field(lookup->req, name);
    const option_texts *named = &lookup->options->identity_headers;
    for (size_t i = 0; i < named->count; i++)
        traits.has_identity_header |= origin_gets_field(lookup->req, span_of(named->items[i]));
    const http_fields *fields = &lookup->req->head.fields;
    for (size_t i = 0; lookup->req->forwarded_extras.size > 0 && i < fields->count; i++)
        traits.has_identity_header |= field_name_identifies_user(fields->items[i].name);
    return traits;
}

bool cache_lookup_is_anonymous(const cache_lookup *lookup) {
    return !lookup->traits.has_credentials && !lookup->traits.has_cookie &&
           !cache_lookup_traits(lookup).has_identity_header;
}

cache_lookup cache_lookup_for_clone(const cache_lookup *lookup, request *clone) {
    cache_lookup copy = *lookup;
    copy.req = clone;
    copy.name = arena_copy(&clone->arena, lookup->name);
    copy.target = span_equal(lookup->target, clone->head.target)
                      ? clone->head.target
                      : arena_copy(&clone->arena, lookup->target);
    return copy;
}

void cache_lookup_make_plain(request *req) {
    static const http_name particulars[] = {
        HTTP_RANGE,         HTTP_IF_RANGE, HTTP_IF_NONE_MATCH, HTTP_IF_MODIFIED_SINCE,
        HTTP_CACHE_CONTROL, HTTP_PRAGMA,
    };
    req->head.method = SPAN("GET");
    for (size_t i = 0; i < COUNT_OF(particulars); i++)
        http_fields_remove(&req->head.fields, particulars[i]);
}
