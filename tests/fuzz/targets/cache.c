/* The cache's reading of headers. The parts: a request's target and fields; a response's status and
 * fields; the fields of a later request, which also serve as those of a 304; stored bytes. */
#include "base/http/http_date.h"
#include "proxy/cache/conditional_range.h"
#include "proxy/cache/invalidation_batch.h"
#include "proxy/cache/key.h"
#include "proxy/cache/slice_format.h"
#include "proxy/cache/validation.h"
#include "proxy/prefetch/cookies.h"
#include "tests/fuzz/fuzz.h"

#define NOW_MS INT64_C(1700000000000)

enum { BODY_SIZE = 1000 };

static const char *ignored_parameters[] = {"utm_*", "x"};
static span key_headers[] = {SPAN_INIT("X-Device")}, key_cookies[] = {SPAN_INIT("lang")};

static const cache_route_options routes[] = {
    {.enabled = true},
    {.enabled = true,
     .default_lifetime_ms = 60000,
     .stale_if_error_ms = 60000,
     .obey_client = true,
     .key = {CACHE_QUERY_SORT, .ignore_parameters = {ignored_parameters, 2},
             .headers = {key_headers, 1}, .cookies = {key_cookies, 1}}},
};

static request make_request(memory_arena *arena, span target, span lines) {
    request req = {.is_https = true,
                   .head = {.method = SPAN("GET"), .target = target},
                   .authority = SPAN("a.test"),
                   .host = SPAN("a.test")};
    req.head.fields = fuzz_fields(arena, lines);
    return req;
}

static void try_dates(memory_arena *arena, const http_fields *fields) {
    for (size_t i = 0; i < fields->count; i++) {
        int64_t date_s, again_s;
        if (http_date_parse(fields->items[i].value, NOW_MS / 1000, &date_s))
            ASSERT(http_date_parse(http_date_format(arena, date_s), NOW_MS / 1000, &again_s) &&
                   again_s == date_s);
    }
}

static void try_references(request *req, const http_fields *response) {
    span location = http_fields_get(response, HTTP_LOCATION), target;
    if (location.data && key_resolve_reference(req, location, &target))
        ASSERT(span_starts_with(target, SPAN("/")));
    span cookies = cookies_predict(&req->arena, req, response, req->head.target, NOW_MS / 1000);
    ASSERT(http_is_field_value(cookies));
    ASSERT(http_is_field_value(cookies_canonical(&req->arena, &req->head.fields)));
}

/* What is sent lies inside the body, and comes to the length that the head states. */
static void try_conditional_range(const cache_lookup *lookup, const variant *stored) {
    http_head head = variant_head(stored, &lookup->req->arena, 4);
    head.content_length = BODY_SIZE;
    segments parts = conditional_range_apply(lookup, &head, stored->modified_s, NOW_MS);
    uint64_t length = 0;
    for (size_t i = 0; i < parts.count; i++) {
        byte_range part = parts.items[i].part;
        ASSERT(part.offset <= BODY_SIZE && part.size <= BODY_SIZE - part.offset);
        length += parts.items[i].text.size + part.size;
    }
    ASSERT(!http_status_allows_body(head.status) || length == head.content_length);
}

static void try_reuse(const cache_lookup *lookup, const variant *stored) {
    bool was_usable = true;
    for (int64_t later_ms = 1; later_ms < SECONDS_MOST * 10000; later_ms *= 100) {
        int64_t now_ms = NOW_MS + later_ms;
        reuse_verdict verdict =
            freshness_judge(&stored->fresh, &lookup->control, lookup->options, now_ms);
        ASSERT(verdict != REUSE_FRESH ||
               (was_usable && freshness_left_ms(&stored->fresh, lookup->options, now_ms) > 0));
        ASSERT(!stored->fresh.forbids_stale ||
               (verdict != REUSE_STALE_ACCEPTED && verdict != REUSE_STALE_WHILE_REVALIDATING));
        was_usable = verdict != REUSE_REFUSED_STALE;
        freshness_covers_error(&stored->fresh, &lookup->control, lookup->options, 503, now_ms);
    }
    try_conditional_range(lookup, stored);
}

static void try_revalidation(memory_arena *arena, const variant *stored,
                             const http_fields *answered) {
    http_head head = variant_head(stored, arena, 0);
    http_head answer = {.status = 304, .content_length = HTTP_LENGTH_UNKNOWN, .fields = *answered};
    http_fields conditions = {0};
    head.content_length = BODY_SIZE;
    if (validation_add_conditions(&conditions, arena, &head.fields) &&
        validation_judge(&head, &answer, false) == VALIDATION_CONFIRMED)
        ASSERT(validation_update(arena, &head.fields, answered).count <=
               head.fields.count + answered->count);
}

static void try_storing(const cache_lookup *first, const http_head *response,
                        const cache_lookup *later) {
    directives control = directives_of_response(&response->fields);
    if (storability_judge(&first->traits, response, &control, first->options) != STORABLE)
        return;
    ASSERT(!control.is_private && (!control.no_store || control.must_understand));

    memory_arena *arena = &first->req->arena;
    fetch_moment moment = {.requested_ms = NOW_MS - 20, .received_ms = NOW_MS};
    variant stored;
    ASSERT(variant_read(&stored, variant_pack(first, response, &control, &moment)));
    ASSERT(stored.status == response->status && variant_is_selected(&stored, first->req));
    http_head head = variant_head(&stored, arena, 0);
    ASSERT(!http_fields_find(&head.fields, HTTP_SET_COOKIE));

    variant_is_selected(&stored, later->req);
    try_reuse(later, &stored);
    try_revalidation(arena, &stored, &later->req->head.fields);
}

/* A part lies inside its object, and is as long as the body that carries it. */
static void try_slicing(const cache_lookup *lookup, const http_head *response) {
    span range = http_fields_get(&lookup->req->head.fields, HTTP_RANGE);
    response_extent extent;
    if (!slicing_extent(response, &extent) && !slicing_miscounted_extent(range, response, &extent))
        return;
    ASSERT(extent.part.size == BODY_SIZE && extent.total <= RANGE_TOTAL_MOST &&
           range_contains((byte_range){0, extent.total}, extent.part));
    slicing_applies(response, extent, lookup->has_range, (slicing_limits){MIB, UINT64_MAX});
    manifest_can_answer(&(slice_manifest){.size = extent.total, .only_part = extent.part}, lookup);
}

/* A checksum guards these bytes, so only their structure is in doubt, not their numbers. */
static void try_stored_bytes(const cache_lookup *lookup, span storage) {
    piece_metadata piece;
    if (piece_metadata_read(&piece, storage))
        ASSERT(fuzz_lies_within(piece.tags, storage));
    variant stored;
    if (!variant_read(&stored, storage))
        return;
    if (stored.is_sliced) {
        slice_manifest manifest = manifest_of(&stored);
        ASSERT(manifest_has_id(storage, &manifest.id));
    }
    http_head head = variant_head(&stored, &lookup->req->arena, 0);
    for (size_t i = 0; i < head.fields.count; i++) {
        const http_field *field = &head.fields.items[i];
        ASSERT(field->id < HTTP_NAME_COUNT && fuzz_lies_within(field->value, storage));
    }
    variant_is_selected(&stored, lookup->req);
}

/* Each part that is left is a broadcast from another proxy. */
static void try_invalidations(memory_arena *arena, span input) {
    if (input.size == 0)
        return;
    invalidation_inbox *inbox = invalidation_inbox_create();
    while (input.size > 0) {
        const farm_broadcast message = {.payload = fuzz_part(arena, &input)};
        span batch = invalidation_inbox_take(inbox, &message), host, target;
        cursor at = cursor_over(batch);
        for (invalidation changed; invalidation_next(&at, &changed);) {
            ASSERT(fuzz_lies_within(changed.name, batch) &&
                   fuzz_lies_within(changed.target, batch));
            if (key_split_name(arena, changed.name, &host, &target))
                ASSERT(fuzz_lies_within(target, changed.name));
        }
    }
    invalidation_inbox_destroy(inbox);
}

static void run(memory_arena *arena, span input) {
    const cache_route_options *options = &routes[fuzz_digit(&input) % COUNT_OF(routes)];
    span lines = fuzz_part(arena, &input), target = span_cut(&lines, '\n');
    if (!span_starts_with(target, SPAN("/")) || !http_is_target(target))
        return;
    request first = make_request(arena, target, lines);
    lines = fuzz_part(arena, &input);
    uint64_t status;
    bool has_status = span_to_u64(span_cut(&lines, '\n'), &status) && status >= 200 && status < 600;
    http_head response = {.status = has_status ? (unsigned)status : 200,
                          .content_length = BODY_SIZE,
                          .fields = fuzz_fields(arena, lines)};
    request later = make_request(arena, target, fuzz_part(arena, &input));

    cache_lookup first_lookup, later_lookup;
    cache_lookup_init(&first_lookup, &first, options);
    cache_lookup_init(&later_lookup, &later, options);
    try_dates(arena, &response.fields);
    try_references(&first, &response.fields);
    try_storing(&first_lookup, &response, &later_lookup);
    try_slicing(&first_lookup, &response);
    try_stored_bytes(&later_lookup, fuzz_part(arena, &input));
    try_invalidations(arena, input);
    arena_free(&first.arena);
    arena_free(&later.arena);
}

const fuzz_target fuzzed = {.run = run};
