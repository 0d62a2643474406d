#include "proxy/cache/variant.h"

#include "base/core/cursor.h"
#include "proxy/cache/vary.h"

#define PACKED_NUMBERS_SIZE 72 /* of all that stands before the first text */
#define LENGTH_WIDTH 4
#define PACKED_FIELD_LEAST (1 + 2 * LENGTH_WIDTH)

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

/* Each of these writes at `place`, and returns the end of what it wrote. */
static inline char *put_integer(char *place, uint64_t value, size_t width) {
    integer_store(place, value, width);
    return place + width;
}

static inline char *put_text(char *place, span text) {
    place = put_integer(place, text.size, LENGTH_WIDTH);
    return text.size > 0 ? mempcpy(place, text.data, text.size) : place;
}

static char *put_freshness(char *place, const freshness *fresh) {
    place = put_integer(place, (uint64_t)fresh->received_ms, 8);
    place = put_integer(place, (uint64_t)fresh->initial_age_ms, 8);
    place = put_integer(place, (uint64_t)fresh->lifetime_ms, 8);
    place = put_integer(place, (uint64_t)fresh->stale_while_revalidate_ms, 8);
    return put_integer(place, (uint64_t)fresh->stale_if_error_ms, 8);
}

static char *put_fields(char *place, const http_fields *response, const directives *control) {
    char *end = place + LENGTH_WIDTH;
    size_t count = 0;
    for (size_t i = 0; i < response->count; i++) {
        const http_field *field = &response->items[i];
        if (storability_keeps_field(field, response, control)) {
            end = put_text(put_text(put_integer(end, field->id, 1), field->name), field->value);
            count++;
        }
    }
    put_integer(place, count, LENGTH_WIDTH);
    return end;
}

/* Enough for put_fields, even if it keeps them all. */
static size_t room_for_fields(const http_fields *response) {
    size_t room = LENGTH_WIDTH;
    for (size_t i = 0; i < response->count; i++)
        room += PACKED_FIELD_LEAST + response->items[i].name.size + response->items[i].value.size;
    return room;
}

static span selector_of(span vary, const http_fields *response, request *req) {
    buffer selector = {0};
    vary_append_selector(&selector, vary, req);
    vary_narrow_selector(&selector, response, req);
    span copy = arena_copy(&req->arena, buffer_span(&selector));
    buffer_free(&selector);
    return copy;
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

    span vary = http_fields_joined(fields, &req->arena, SPAN("Vary"));
    span source_target = span_equal(lookup->target, req->head.target) ? SPAN("") : req->head.target;
    const span texts[] = {response->reason, vary, selector_of(vary, fields, req),
                          variant_tags(&req->arena, fields), source_target};
    size_t room = PACKED_NUMBERS_SIZE + room_for_fields(fields);
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        room += LENGTH_WIDTH + texts[i].size;

    char *packed = arena_alloc(&req->arena, room);
    char *end = put_integer(packed, VARIANT_FORMAT_WHOLE, 1);
    end = put_integer(end, flags, 1);
    end = put_integer(end, response->status, 2);
    end = put_integer(end, name_table_mark(), 4);
    end = put_integer(end, moment->stamp.history, 8);
    end = put_integer(end, moment->stamp.serial, 8);
    end = put_freshness(end, &fresh);
    end = put_integer(end, (uint64_t)modified_s, 8);
    ASSERT(end == packed + PACKED_NUMBERS_SIZE);
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        end = put_text(end, texts[i]);
    end = put_fields(end, fields, control);
    return span_make(packed, (size_t)(end - packed));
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
    stored->reason = cursor_vector(&at, LENGTH_WIDTH);
    stored->vary = cursor_vector(&at, LENGTH_WIDTH);
    stored->selector = cursor_vector(&at, LENGTH_WIDTH);
    stored->tags = cursor_vector(&at, LENGTH_WIDTH);
    stored->source_target = cursor_vector(&at, LENGTH_WIDTH);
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
    size_t count = (size_t)cursor_integer(&at, LENGTH_WIDTH);
    count = MIN(count, at.rest.size / PACKED_FIELD_LEAST);
    http_field *items = arena_alloc(arena, (count + extra) * sizeof *items);
    for (size_t i = 0; i < count; i++) {
        http_name id = (http_name)cursor_integer(&at, 1);
        items[i].name = cursor_vector(&at, LENGTH_WIDTH);
        items[i].value = cursor_vector(&at, LENGTH_WIDTH);
        items[i].id = stored->has_name_numbers ? id : http_name_of(items[i].name);
    }
    return (http_head){.status = stored->status,
                       .reason = stored->reason,
                       .fields = {items, count, count + extra}};
}

bool variant_is_selected(const variant *stored, request *req) {
    return stored->vary.size == 0 || vary_matches(stored->selector, stored->vary, req);
}
