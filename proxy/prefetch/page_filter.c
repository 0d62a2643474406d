/* The filter that passes a page through unchanged, and starts a prefetch for each object in it. An
 * object is on offer before the bytes that name it leave, so the client cannot ask too early. */
#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/http/url.h"

#include "proxy/prefetch/object_request.h"
#include "proxy/prefetch/page_decoder.h"
#include "proxy/prefetch/prefetcher.h"

/* The most that is searched before any of it is passed on. */
#define SLICE_BYTES (64 * KIB)

typedef struct search {
    object_finder finder;
    page_decoder *decoder; /* NULL for a plain page */
    budget_share share;
    http_fields reply_fields; /* as they came: the receiver may change its own */
    hash_map seen;
    memory_arena arena;
    uint64_t started_count, encoded_bytes, decoded_bytes;
} search;

/* Lies in the request's arena. */
typedef struct page_scan {
    body_filter wrapper;
    prefetcher *prefetcher;
    request *req;
    const prefetch_options *rules;
    const prefetch_limits *limits;
    search *running;       /* NULL once no more of the page is to be searched */
    size_t searched_ahead; /* bytes at the body's front that have been searched, but not consumed */
} page_scan;

static bool refuse(prefetch_refusal reason) {
    prefetch_count_refusal(reason);
    return false;
}

/* A page that a script fetches, or that the browser itself prefetches, loads nothing. */
static bool may_be_navigation(request *req) {
    const http_fields *fields = &req->head.fields;
    span destination = http_fields_joined(fields, &req->arena, SPAN("Sec-Fetch-Dest"));
    if (destination.data && !span_equal(destination, SPAN("document")) &&
        !span_ends_with(destination, SPAN("frame")))
        return false;
    if (span_equal(http_fields_joined(fields, &req->arena, SPAN("Sec-Purpose")), SPAN("prefetch")))
        return false;
    return req->upgrade.size == 0 && (span_equal(req->head.method, SPAN("GET")) ||
                                      span_equal(req->head.method, SPAN("POST")));
}

/* A sandboxed page has an origin of its own, and may not act with the site's cookies. */
static bool is_sandboxed(const http_head *head, memory_arena *arena) {
    span policies = http_fields_joined(&head->fields, arena, SPAN("Content-Security-Policy"));
    while (policies.size > 0)
        for (span policy = span_cut(&policies, ','); policy.size > 0;)
            if (span_starts_with_nocase(span_trim(span_cut(&policy, ';')), SPAN("sandbox")))
                return true;
    return false;
}

static bool is_page(const http_head *head, memory_arena *arena, bool *is_xml) {
    span parameters = http_fields_get(&head->fields, HTTP_CONTENT_TYPE);
    span type = span_trim(span_cut(&parameters, ';'));
    *is_xml = span_equal_nocase(type, SPAN("application/xhtml+xml"));
    if (head->status != 200 || !(*is_xml || span_equal_nocase(type, SPAN("text/html"))))
        return false;
    span disposition = http_fields_joined(&head->fields, arena, SPAN("Content-Disposition"));
    return !span_starts_with_nocase(disposition, SPAN("attachment")) && !is_sandboxed(head, arena);
}

static prefetch_refusal admit_page(page_scan *self, page_coding coding, budget_share *share) {
    if (*self->prefetcher->load > self->limits->max_load)
        return PREFETCH_REFUSED_LOAD;
    if (coding == PAGE_UNREADABLE)
        return PREFETCH_REFUSED_ENCODING;
    if (coding == PAGE_PLAIN)
        return PREFETCH_ALLOWED;
    return budget_take(staging_budget(self->prefetcher->staging), share, self->req, self->limits,
                       (budget_amount){.decoders = 1});
}

/* False if a limit forbids it. */
static bool search_begin(page_scan *self, const http_head *head, bool is_xml) {
    request *req = self->req;
    page_coding coding = page_coding_of(
        http_fields_joined(&head->fields, &req->arena, http_name_text(HTTP_CONTENT_ENCODING)));
    budget_share share = {0};
    prefetch_refusal reason = admit_page(self, coding, &share);
    if (reason != PREFETCH_ALLOWED)
        return refuse(reason);
    search *begun = self->running = NEW(search);
    page_origin own = {req->is_https, req->host, req->port};
    object_finder_start(&begun->finder, &own, req->head.target, is_xml);
    begun->decoder = coding == PAGE_PLAIN ? NULL : page_decoder_create(coding);
    begun->share = share;
    begun->reply_fields = http_fields_copy(&head->fields, &begun->arena);
    return true;
}

static void search_end(page_scan *self) {
    search *ended = self->running;
    if (!ended)
        return;
    object_finder_free(&ended->finder);
    if (ended->decoder)
        page_decoder_destroy(ended->decoder);
    budget_release(staging_budget(self->prefetcher->staging), &ended->share, ended->share.amount);
    hash_map_free(&ended->seen);
    arena_free(&ended->arena);
    free(ended);
    self->running = NULL;
}

/* Patterns see the path as the origin will, so that no spelling slips past `skip_paths`. */
static bool rules_allow(const prefetch_options *rules, const embedded_object *object) {
    memory_arena scratch = {0};
    span target = object->target, path;
    bool allowed = url_decode(&scratch, span_cut(&target, '?'), &path) &&
                   prefetch_options_allow(rules, object->kind, arena_copy(&scratch, path).data);
    arena_free(&scratch);
    return allowed;
}

/* Each of the next three tells whether the search goes on. */

static bool consider_object(page_scan *self, const embedded_object *object) {
    search *running = self->running;
    if (hash_map_find(&running->seen, object->target) || !rules_allow(self->rules, object))
        return true;
    hash_map_insert(&running->seen, ARENA_NEW(&running->arena, hash_entry),
                    arena_copy(&running->arena, object->target));
    if (running->started_count == self->rules->per_page)
        return refuse(PREFETCH_REFUSED_PER_PAGE);

    request *predicted = object_request_create(self->req);
    object_request_predict(predicted, &running->reply_fields, object,
                           (int64_t)(clock_wall_ms() / 1000));
    const prefetch_sender *sender = &self->prefetcher->sender;
    if (sender->is_cached(sender->context, predicted))
        request_free(predicted);
    else if (prefetcher_start(self->prefetcher, predicted, self->rules, self->limits))
        running->started_count++;
    return true;
}

static bool search_text(page_scan *self, span text) {
    search *running = self->running;
    span allowed = span_first(text, self->limits->scan_bytes - running->decoded_bytes);
    bool is_cut = allowed.size < text.size;
    running->decoded_bytes += allowed.size;
    embedded_object object;
    while (object_finder_next(&running->finder, &allowed, &object))
        if (!consider_object(self, &object))
            return false;
    return !is_cut || refuse(PREFETCH_REFUSED_SCAN_SIZE);
}

static bool search_bytes(page_scan *self, span bytes) {
    search *running = self->running;
    if (self->prefetcher->is_draining)
        return false;
    if (!running->decoder)
        return search_text(self, bytes);
    /* A stream can also go on for ever and decode to nothing. */
    if (running->encoded_bytes > self->limits->scan_bytes)
        return refuse(PREFETCH_REFUSED_SCAN_SIZE);
    running->encoded_bytes += bytes.size;
    span piece;
    decode_status status;
    while ((status = page_decoder_next(running->decoder, &bytes, &piece)) == DECODE_PIECE)
        if (!search_text(self, piece))
            return false;
    return status == DECODE_MORE || refuse(PREFETCH_REFUSED_ENCODING);
}

static pull_status page_peek(body *outer, span *bytes) {
    page_scan *self = CONTAINER_OF(outer, page_scan, wrapper.body);
    pull_status status = body_peek(self->wrapper.source, bytes);
    outer->trailers = self->wrapper.source->trailers;
    if (self->running && status == PULL_READY) {
        *bytes = span_first(*bytes, SLICE_BYTES);
        span fresh = span_after(*bytes, self->searched_ahead);
        self->searched_ahead += fresh.size;
        if (fresh.size > 0 && !search_bytes(self, fresh))
            search_end(self);
    } else if (status != PULL_WAIT) {
        search_end(self);
    }
    return status;
}

static void page_consume(body *outer, size_t size) {
    page_scan *self = CONTAINER_OF(outer, page_scan, wrapper.body);
    if (self->running)
        self->searched_ahead -= size;
    body_consume(self->wrapper.source, size);
}

static void page_close(body_filter *wrapper) {
    search_end(CONTAINER_OF(wrapper, page_scan, wrapper));
}

static body_filter *scan_page(const filter_call *call) {
    static const body_methods methods = {page_peek, page_consume};
    const prefetch_route *options = call->options;
    request *req = call->req;
    bool is_xml;
    if (!is_page(call->head, &req->arena, &is_xml) || !may_be_navigation(req))
        return NULL;
    page_scan *page = ARENA_NEW(&req->arena, page_scan);
    *page = (page_scan){
        .wrapper = {.body.methods = &methods, .close = page_close, .only_observes = true},
        .prefetcher = call->context,
        .req = req,
        .rules = options->rules,
        .limits = options->limits};
    return search_begin(page, call->head, is_xml) ? &page->wrapper : NULL;
}

const filter prefetch_page_filter = {
    .name = "prefetch_page", .apply = scan_page, .is_enabled = prefetch_route_is_enabled};
