#include "proxy/cache/range.h"

#include <inttypes.h>

/* A position too large to hold is past any end, not malformed (RFC 9110 §14.1.2). */
static bool position_parse(span digits, uint64_t *position) {
    for (size_t i = 0; i < digits.size; i++)
        if (!ascii_is_digit(digits.data[i]))
            return false;
    if (!span_to_u64(digits, position))
        *position = UINT64_MAX;
    return digits.size > 0;
}

/* A range that is well formed but unsatisfiable gets size 0. */
static bool range_parse(span text, uint64_t total, byte_range *part) {
    if (!span_has(text, '-'))
        return false;
    span first_text = span_cut(&text, '-');
    uint64_t first, last = UINT64_MAX;
    if (first_text.size == 0) {
        if (!position_parse(text, &last))
            return false;
        *part = (byte_range){total - MIN(last, total), MIN(last, total)};
        return true;
    }
    if (!position_parse(first_text, &first) || (text.size > 0 && !position_parse(text, &last)))
        return false;
    *part = (byte_range){first, first < total ? MIN(last, total - 1) - first + 1 : 0};
    return first <= last;
}

range_verdict range_select(span field, uint64_t total, range_set *selected) {
    if (!span_equal_nocase(span_cut(&field, '='), SPAN("bytes")) || total == 0)
        return RANGE_IGNORED;
    selected->count = 0;
    uint64_t room = total;
    size_t asked_count = 0;
    for (span text; http_list_next(&field, &text);) {
        byte_range part;
        if (++asked_count > RANGES_MOST || !range_parse(text, total, &part) || part.size > room)
            return RANGE_IGNORED; /* §14.2, §17.15 */
        room -= part.size;
        if (part.size > 0)
            selected->items[selected->count++] = part;
    }
    if (asked_count == 0)
        return RANGE_IGNORED;
    return selected->count > 0 ? RANGE_SATISFIABLE : RANGE_UNSATISFIABLE;
}

span range_describe(memory_arena *arena, byte_range part, uint64_t total) {
    if (part.size == 0)
        return arena_printf(arena, "bytes */%" PRIu64, total);
    return arena_printf(arena, "bytes %" PRIu64 "-%" PRIu64 "/%" PRIu64, part.offset,
                        part.offset + part.size - 1, total);
}

bool range_read_content_range(span content_range, byte_range *part, uint64_t *total) {
    uint64_t first, last;
    if (!span_equal_nocase(span_cut(&content_range, ' '), SPAN("bytes")) ||
        !span_to_u64(span_cut(&content_range, '-'), &first) ||
        !span_to_u64(span_cut(&content_range, '/'), &last) || !span_to_u64(content_range, total))
        return false;
    *part = (byte_range){first, last - first + 1};
    return first <= last && last < *total && *total <= RANGE_TOTAL_MOST;
}

bool range_is_whole(span content_range, uint64_t total) {
    byte_range part;
    uint64_t stated_total;
    return range_read_content_range(content_range, &part, &stated_total) && stated_total == total &&
           part.size == total;
}

span range_request(memory_arena *arena, byte_range part, uint64_t total) {
    if (range_end(part) == total)
        return arena_printf(arena, "bytes=%" PRIu64 "-", part.offset);
    return arena_printf(arena, "bytes=%" PRIu64 "-%" PRIu64, part.offset, range_end(part) - 1);
}

http_head range_head_of_whole(memory_arena *arena, const http_head *partial) {
    http_head whole = http_head_copy(partial, arena);
    whole.status = 200;
    whole.reason = SPAN("");
    http_fields_remove(&whole.fields, HTTP_CONTENT_RANGE);
    return whole;
}
