#include "proxy/cache/variant.h"

#include "base/core/cursor.h"
#include "proxy/cache/vary.h"

#define PACKED_FIELD_LEAST 9

enum {
    FLAG_STATED = 1,
    FLAG_FORBIDS_STALE = 2,
    FLAG_ALLOWS_CREDENTIALS = 4,

    /* The lifetime is a guess, made for an anonymous request. Release 0.1 never sets this, and also
     * guessed for requests with credentials, so its guesses do not count. */
    FLAG_ANONYMOUS_GUESS = 8,
};

_Static_assert(HTTP_NAME_COUNT <= 256, "a field's number is stored in one byte");

static inline uint32_t mix_name(uint32_t mark, span name) {
    uint32_t first = (uint8_t)name.data[0], last = (uint8_t)name.data[name.size - 1];
    return mark * 31 + ((uint32_t)name.size << 16 | first << 8 | last);
}

/* A fingerprint of the table of field names. If another release stored a variant with a different
 * table, its fields are identified by name and their stored numbers are ignored. */
static uint32_t name_table_mark(void) {
    uint32_t mark = 0;
#define MIX_NAME(id, text) mark = mix_name(mark, SPAN(text));
    HTTP_NAMES(MIX_NAME)
    return mark;
}

static void append_text(buffer *out, span text) {
    buffer_append_integer(out, text.size, 4);
    buffer_append(out, text);
}

static void append_freshness(buffer *out, const freshness *fresh) {
    buffer_append_integer(out, (uint64_t)fresh->received_ms, 8);
    buffer_append_integer(out, (uint64_t)fresh->initial_age_ms, 8);
    buffer_append_integer(out, (uint64_t)fresh->lifetime_ms, 8);
    buffer_append_integer(out, (uint64_t)fresh->stale_while_revalidate_ms, 8);
    buffer_append_integer(out, (uint64_t)fresh->stale_if_error_ms, 8);
}

static void append_selection(buffer *out, const http_fields *response, request *req) {
    span vary = http_fields_joined(response, &req->arena, SPAN("Vary"));
    buffer selector = {0};
    vary_append_selector(&selector, vary, req);
    vary_narrow_selector(&selector, response, req);
    append_text(out, vary);
    append_text(out, buffer_span(&selector));
    buffer_free(&selector);
}

span variant_tags(memory_arena *arena, const http_fields *response) {
    buffer tags = {0};
    for (size_t i = 0; i < response->count; i++) {
        const http_field *field = &response->items[i];
        if (field->id == HTTP_SURROGATE_KEY || field->id == HTTP_CACHE_TAG) {
            buffer_append(&tags, field->value);
            buffer_append(&tags, SPAN(" "));
        }
    }
    span copy = arena_copy(arena, buffer_span(&tags));
    buffer_free(&tags);
    return copy;
}

static void append_fields(buffer *out, const http_fields *response, const directives *control) {
    buffer kept = {0};
    size_t count = 0;
    for (size_t i = 0; i < response->count; i++) {
        const http_field *field = &response->items[i];
        if (!storability_keeps_field(field, response, control))
            continue;
        buffer_append_integer(&kept, field->id, 1);
        append_text(&kept, field->name);
        append_text(&kept, field->value);
        count++;
    }
    buffer_append_integer(out, count, 4);
    buffer_append(out, buffer_span(&kept));
    buffer_free(&kept);
}

span variant_pack(const cache_lookup *lookup, const http_head *response, const directives *control,
                  const fetch_moment *moment) {
    const http_fields *fields = &response->fields;
    request *req = lookup->req;
    freshness fresh = freshness_of(fields, control, moment->requested_ms, moment->received_ms);
    int64_t modified_s;
    if (!field_date(fields, HTTP_LAST_MODIFIED, moment->received_ms, &modified_s) &&
        !field_date(fields, HTTP_DATE, moment->received_ms, &modified_s))
        modified_s = moment->received_ms / 1000;
    unsigned flags = (fresh.is_stated ? FLAG_STATED : 0) |
                     (fresh.forbids_stale ? FLAG_FORBIDS_STALE : 0) |
                     (storability_allows_credentials(control) ? FLAG_ALLOWS_CREDENTIALS : 0);
    if (!fresh.is_stated && cache_lookup_is_anonymous(lookup))
        flags |= FLAG_ANONYMOUS_GUESS;

    buffer out = {0};
    buffer_append_integer(&out, VARIANT_FORMAT_WHOLE, 1);
    buffer_append_integer(&out, flags, 1);
    buffer_append_integer(&out, response->status, 2);
    buffer_append_integer(&out, name_table_mark(), 4);
    buffer_append_integer(&out, moment->stamp.history, 8);
    buffer_append_integer(&out, moment->stamp.serial, 8);
    append_freshness(&out, &fresh);
    buffer_append_integer(&out, (uint64_t)modified_s, 8);
    append_text(&out, response->reason);
    append_selection(&out, fields, req);
    append_text(&out, variant_tags(&req->arena, fields));
    append_text(&out, span_equal(lookup->target, req->head.target) ? SPAN("") : req->head.target);
    append_fields(&out, fields, control);

    span packed = arena_copy(&req->arena, buffer_span(&out));
    buffer_free(&out);
    return packed;
}

bool variant_read(variant *stored, span packed) {
    cursor at = cursor_over(packed);
    uint64_t version = cursor_integer(&at, 1);
    uint64_t flags = cursor_integer(&at, 1);
    stored->fresh.is_stated = flags & FLAG_STATED;
    stored->fresh.forbids_stale = flags & FLAG_FORBIDS_STALE;
    stored->allows_credentials = flags & FLAG_ALLOWS_CREDENTIALS;
    stored->status = stored->fresh.status = (unsigned)cursor_integer(&at, 2);
    stored->has_name_numbers = cursor_integer(&at, 4) == name_table_mark();
    stored->stamp.history = cursor_integer(&at, 8);
    stored->stamp.serial = cursor_integer(&at, 8);
    stored->fresh.received_ms = (int64_t)cursor_integer(&at, 8);
    stored->fresh.initial_age_ms = (int64_t)cursor_integer(&at, 8);
    stored->fresh.lifetime_ms = (int64_t)cursor_integer(&at, 8);
    if (!(flags & (FLAG_STATED | FLAG_ANONYMOUS_GUESS)))
        stored->fresh.lifetime_ms = 0;
    stored->fresh.stale_while_revalidate_ms = (int64_t)cursor_integer(&at, 8);
    stored->fresh.stale_if_error_ms = (int64_t)cursor_integer(&at, 8);
    stored->modified_s = (int64_t)cursor_integer(&at, 8);
    stored->reason = cursor_vector(&at, 4);
    stored->vary = cursor_vector(&at, 4);
    stored->selector = cursor_vector(&at, 4);
    stored->tags = cursor_vector(&at, 4);
    stored->source_target = cursor_vector(&at, 4);
    stored->packed_fields = at.rest;
    stored->is_sliced = version == VARIANT_FORMAT_SLICED;
    return !at.failed && (version == VARIANT_FORMAT_WHOLE ||
                          (stored->is_sliced && at.rest.size > VARIANT_MANIFEST_SIZE));
}

bool variant_guess_excludes(const variant *stored, const cache_lookup *lookup) {
    return !stored->fresh.is_stated && lookup->options->guess_lifetime &&
           !cache_route_lifetime(lookup->options, stored->status, &(uint64_t){0}) &&
           !cache_lookup_is_anonymous(lookup);
}

http_head variant_head(const variant *stored, memory_arena *arena, size_t extra) {
    cursor at = cursor_over(stored->packed_fields);
    size_t count = (size_t)cursor_integer(&at, 4);
    count = MIN(count, at.rest.size / PACKED_FIELD_LEAST);
    http_field *items = arena_alloc(arena, (count + extra) * sizeof *items);
    for (size_t i = 0; i < count; i++) {
        http_name id = (http_name)cursor_integer(&at, 1);
        items[i].name = cursor_vector(&at, 4);
        items[i].value = cursor_vector(&at, 4);
        items[i].id = stored->has_name_numbers ? id : http_name_of(items[i].name);
    }
    return (http_head){.status = stored->status,
                       .reason = stored->reason,
                       .fields = {items, count, count + extra}};
}

bool variant_is_selected(const variant *stored, request *req) {
    return stored->vary.size == 0 || vary_matches(stored->selector, stored->vary, req);
}
