#include "proxy/cache/post_reply.h"

#include "base/core/clock.h"
#include "proxy/cache/invalidation.h"
#include "proxy/cache/key.h"

/* The body is gathered in the request's arena. */
#define BODY_BYTES_MOST (64 * KIB)

struct post_reply {
    body body;
    body *source;
    cache_worker *per_worker;
    const cache *shared_cache;
    cache_lookup lookup;
    variant stored;
    arrived_response response;
    span peeked;
    char *bytes;
    size_t size, filled;
};

static void store_whole(post_reply *self) {
    store_writer *writer = store_writer_open(self->shared_cache->storage, self->lookup.name,
                                             self->size, self->source->reader);
    if (!writer)
        return;
    if (store_writer_write(writer, span_make(self->bytes, self->size)) == self->size)
        commit_response(self->shared_cache, &self->response, writer);
    else
        store_writer_abort(writer); /* the disk is behind */
}

static pull_status peek(body *outer, span *bytes) {
    post_reply *self = CONTAINER_OF(outer, post_reply, body);
    pull_status status = body_peek(self->source, bytes);
    outer->trailers = self->source->trailers;
    if (status == PULL_READY)
        self->peeked = *bytes;
    return status;
}

static void consume(body *outer, size_t size) {
    post_reply *self = CONTAINER_OF(outer, post_reply, body);
    size_t taken = MIN(size, self->size - self->filled);
    memcpy(self->bytes + self->filled, self->peeked.data, taken);
    self->filled += taken;
    body_consume(self->source, size);
    if (taken > 0 && self->filled == self->size)
        store_whole(self);
}

/* Under another scheme or port, the same host and path may be another resource. */
static bool names_another_server(request *req, span reference) {
    if (span_starts_with(reference, SPAN("//")))
        reference = arena_join(&req->arena, request_scheme(req), SPAN(":"), reference);
    url parts;
    return url_split(reference, &parts) &&
           !(span_equal_nocase(parts.scheme, request_scheme(req)) &&
             span_equal(key_url(&req->arena, req->is_https, parts.authority, SPAN("")),
                        key_url(&req->arena, req->is_https, req->authority, SPAN(""))));
}

/* An empty Content-Location resolves to the target too, but is more likely a slip than a claim. */
static bool describes_its_target(request *req, const http_head *head) {
    span reference = http_fields_get(&head->fields, HTTP_CONTENT_LOCATION), target;
    return head->status == 200 && reference.size > 0 && !names_another_server(req, reference) &&
           key_resolve_reference(req, reference, &target) && span_equal(target, req->head.target);
}

static bool is_storable(const cache_lookup *lookup, const http_head *head,
                        const directives *control) {
    storability_request as_get = lookup->traits;
    as_get.is_get = true;
    return freshness_is_stated(&head->fields, control) && cache_lookup_is_anonymous(lookup) &&
           !http_fields_find(&head->fields, HTTP_SET_COOKIE) &&
           storability_judge(&as_get, head, control, lookup->options) == STORABLE;
}

post_reply *post_reply_prepare(cache_worker *per_worker, request *req,
                               const cache_route_options *options) {
    static const body_methods methods = {peek, consume};
    post_reply *self = ARENA_NEW(&req->arena, post_reply);
    self->body.methods = &methods;
    self->per_worker = per_worker;
    const cache *shared_cache = self->shared_cache = per_worker->shared_cache;
    cache_lookup_init(&self->lookup, req, options);
    name_hash hash = cache_hash_name(shared_cache, self->lookup.name);
    self->response = (arrived_response){.lookup = &self->lookup,
                                        .hash = hash,
                                        .basis = fetch_basis_now(shared_cache, hash),
                                        .stored = &self->stored,
                                        .requested_ms = (int64_t)clock_wall_ms()};
    return self;
}

body *post_reply_take_head(post_reply *self, const http_head *head, body *source) {
    request *req = self->lookup.req;
    arrived_response *response = &self->response;

    /* Another unsafe request outdates the reply; this one's own change does not. */
    bool was_overtaken =
        cache_change_count(self->shared_cache, response->hash) != response->basis.changes;
    invalidation_apply(self->per_worker, req, self->lookup.options, head);
    response->basis.changes = cache_change_count(self->shared_cache, response->hash);
    if (was_overtaken || head->content_length == 0 || head->content_length > BODY_BYTES_MOST ||
        !describes_its_target(req, head))
        return source;
    directives control = directives_of_response(&head->fields);
    if (!is_storable(&self->lookup, head, &control))
        return source;

    fetch_moment moment = {response->requested_ms, (int64_t)clock_wall_ms(), response->basis.stamp};
    response->packed = variant_pack(&self->lookup, head, &control, &moment);
    bool is_read = variant_read(&self->stored, response->packed);
    ASSERT(is_read);
    self->source = source;
    self->size = (size_t)head->content_length;
    self->bytes = arena_alloc(&req->arena, self->size);
    return &self->body;
}
