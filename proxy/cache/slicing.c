#include "proxy/cache/slicing.h"

#include "proxy/cache/freshness.h"
#include "proxy/cache/validation.h"

/* The RFC asks for a second. This also allows for servers whose clocks differ. */
#define STRONG_DATE_AGE_S 60

static bool stated_extent(const http_head *response, response_extent *extent) {
    return response->status == 206 &&
           range_read_content_range(http_fields_get(&response->fields, HTTP_CONTENT_RANGE),
                                    &extent->part, &extent->total);
}

bool slicing_extent(const http_head *response, response_extent *extent) {
    uint64_t length = response->content_length;
    if (response->status == 200) {
        *extent = (response_extent){{0, length}, length};
        return length > 0 && length <= RANGE_TOTAL_MOST;
    }
    return stated_extent(response, extent) &&
           (length == extent->part.size || length == HTTP_LENGTH_UNKNOWN);
}

bool slicing_miscounted_extent(span range_field, const http_head *response,
                               response_extent *extent) {
    uint64_t asked_size;
    if (!stated_extent(response, extent) || extent->part.offset == 0 ||
        range_end(extent->part) != extent->total ||
        !span_equal_nocase(span_cut(&range_field, '-'), SPAN("bytes=")) ||
        !span_to_u64(range_field, &asked_size))
        return false;
    extent->part.size--;
    extent->total--;
    return asked_size > 0 && asked_size == extent->part.size &&
           asked_size == response->content_length;
}

span slicing_validator(const http_fields *response) {
    if (http_fields_find(response, HTTP_ETAG))
        return validation_strong_tag(response);
    int64_t modified_s, date_s;
    bool is_strong = field_date(response, HTTP_DATE, 0, &date_s) &&
                     field_date(response, HTTP_LAST_MODIFIED, date_s * 1000, &modified_s) &&
                     modified_s + STRONG_DATE_AGE_S <= date_s;
    return is_strong ? http_fields_get(response, HTTP_LAST_MODIFIED) : SPAN("");
}

bool slicing_is_same_version(const http_fields *stored, const http_fields *response) {
    span validator = slicing_validator(stored);
    return validator.size > 0 && span_equal(validator, slicing_validator(response)) &&
           span_equal_nocase(http_fields_get(stored, HTTP_CONTENT_ENCODING),
                             http_fields_get(response, HTTP_CONTENT_ENCODING));
}

bool slicing_origin_ignores_ranges(const http_head *response, bool was_asked_for_range) {
    return response->status == 200 &&
           (was_asked_for_range ||
            !http_fields_have_token(&response->fields, HTTP_ACCEPT_RANGES, SPAN("bytes")));
}

/* The digest of a part says nothing of the whole, whose 200 would then have to go without. */
static bool has_content_digest(const http_fields *fields) {
    for (size_t i = 0; i < fields->count; i++)
        if (span_equal_nocase(fields->items[i].name, SPAN("Content-Digest")) ||
            span_equal_nocase(fields->items[i].name, SPAN("Content-MD5")))
            return true;
    return false;
}

bool slicing_applies(const http_head *response, response_extent extent, bool was_asked_for_range,
                     slicing_limits limits) {
    if (extent.total > limits.largest_object || MIN(extent.total, SLICE_SIZE) > limits.largest_body)
        return false;
    bool has_validator = slicing_validator(&response->fields).size > 0;
    if (extent.part.size < extent.total)
        return (has_validator || extent.part.size <= SLICE_SIZE) &&
               (extent.total > SLICING_SMALL_MOST || !has_content_digest(&response->fields));
    if (!has_validator || extent.total > limits.largest_body)
        return has_validator;
    return !slicing_origin_ignores_ranges(response, was_asked_for_range) &&
           extent.total > (response->status == 206 ? SLICING_SMALL_MOST : SLICING_WHOLE_MOST);
}

byte_range slicing_gap(byte_range slice, const byte_range *pieces, size_t count) {
    uint64_t first = slice.offset, end = range_end(slice);
    for (size_t round = 0; round < count; round++) {
        for (size_t i = 0; i < count && first < end; i++) {
            if (range_has(pieces[i], first))
                first = MIN(range_end(pieces[i]), end);
            else if (range_has(pieces[i], end - 1))
                end = pieces[i].offset;
        }
    }
    return (byte_range){first, end - first};
}
