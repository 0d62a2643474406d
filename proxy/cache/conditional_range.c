#include "proxy/cache/conditional_range.h"

#include "base/core/random.h"
#include "proxy/cache/validation.h"

#include <inttypes.h>

static const segments no_body;

static segments one_part(memory_arena *arena, byte_range part) {
    segment *only = arena_alloc(arena, sizeof *only);
    *only = (segment){SPAN(""), part};
    return (segments){only, 1};
}

/* RFC 9110 §14.6. */
static segments several_parts(memory_arena *arena, http_head *head, const range_set *ranges) {
    uint64_t total = head->content_length;
    span boundary = arena_printf(arena, "%016" PRIx64, random_secure_u64());
    span type = http_fields_get(&head->fields, HTTP_CONTENT_TYPE);
    span type_line =
        type.data ? arena_join(arena, SPAN("Content-Type: "), type, SPAN("\r\n")) : type;

    segment *items = arena_alloc(arena, (ranges->count + 1) * sizeof *items);
    items[ranges->count] = (segment){.text = arena_printf(arena, "\r\n--%s--\r\n", boundary.data)};
    head->content_length = items[ranges->count].text.size;
    for (size_t i = 0; i < ranges->count; i++) {
        items[i].part = ranges->items[i];
        items[i].text =
            arena_printf(arena, "\r\n--%s\r\n%.*sContent-Range: %s\r\n\r\n", boundary.data,
                         SPAN_ARG(type_line), range_describe(arena, items[i].part, total).data);
        head->content_length += items[i].text.size + items[i].part.size;
    }
    http_fields_remove(&head->fields, HTTP_CONTENT_RANGE);
    http_fields_set(&head->fields, arena, HTTP_CONTENT_TYPE,
                    arena_printf(arena, "multipart/byteranges; boundary=%s", boundary.data));
    return (segments){items, ranges->count + 1};
}

static segments partial(memory_arena *arena, http_head *head, const range_set *ranges) {
    head->status = 206;
    head->reason = SPAN("");
    validation_remove_content_digests(&head->fields);
    if (ranges->count > 1)
        return several_parts(arena, head, ranges);
    http_fields_set(&head->fields, arena, HTTP_CONTENT_RANGE,
                    range_describe(arena, ranges->items[0], head->content_length));
    head->content_length = ranges->items[0].size;
    return one_part(arena, ranges->items[0]);
}

/* The 416 describes no body. It carries no lifetime, so that a downstream cache does not store it
 * for the URL. */
static segments unsatisfiable(memory_arena *arena, http_head *head) {
    static const char *const dropped[] = {
        "Cache-Control",    "CDN-Cache-Control",   "Surrogate-Control", "Expires",
        "Content-Location", "Content-Disposition", "Repr-Digest",       "Digest",
    };
    for (size_t i = 0; i < COUNT_OF(dropped); i++)
        http_fields_remove_named(&head->fields, span_of(dropped[i]));
    validation_remove_content_fields(&head->fields);
    http_fields_set(&head->fields, arena, HTTP_CONTENT_RANGE,
                    range_describe(arena, (byte_range){0}, head->content_length));
    head->status = 416;
    head->reason = SPAN("");
    head->content_length = 0;
    return no_body;
}

segments conditional_range_apply(const cache_lookup *lookup, http_head *head, int64_t modified_s,
                                 int64_t now_ms) {
    const http_fields *asked = &lookup->req->head.fields;
    memory_arena *arena = &lookup->req->arena;
    if (lookup->is_conditional && validation_is_not_modified(asked, head, modified_s, now_ms)) {
        validation_make_not_modified(head);
        return no_body;
    }
    if (!lookup->traits.is_get || head->content_length == 0)
        return no_body;

    if (lookup->has_range && head->status == 200 && head->content_length != HTTP_LENGTH_UNKNOWN &&
        validation_allows_range(asked, &head->fields)) {
        range_set ranges;
        range_verdict verdict =
            range_select(http_fields_get(asked, HTTP_RANGE), head->content_length, &ranges);

        /* Content-Encoding on a multipart body would tell the client to decode the boundaries too.
         * The whole response is always a right answer (RFC 9110 §14.2). */
        if (verdict == RANGE_SATISFIABLE &&
            (ranges.count == 1 || !http_fields_find(&head->fields, HTTP_CONTENT_ENCODING)))
            return partial(arena, head, &ranges);
        if (verdict == RANGE_UNSATISFIABLE)
            return unsatisfiable(arena, head);
    }
    return one_part(arena, (byte_range){0, head->content_length});
}
