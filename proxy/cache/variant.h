/* A stored response without its body, and the bytes that the store keeps for it as an alternate's
 * metadata. Whatever a hit needs is worked out when they are written. No I/O.
 *
 * Format 1, with integers most significant byte first and texts after a 4-byte length:
 *
 *     version (1)  flags (1)  status (2)  mark of the table of field names (4)
 *     purge history (8)  purge serial (8)
 *     received, initial age, lifetime, stale-while-revalidate, stale-if-error (8 each, ms)
 *     modified (8, s)
 *     texts: reason, Vary, selector, tags, source target
 *     count of fields (4), then for each: number of its name (1), name, value
 *
 * Format 2 is the manifest of a sliced object: see slice_format.h. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/cache/lookup.h"
#include "proxy/cache/purge_log.h"

enum { VARIANT_FORMAT_WHOLE = 1, VARIANT_FORMAT_SLICED = 2, VARIANT_MANIFEST_SIZE = 40 };

/* Views of the bytes that it was read from, or of the request's arena. */
typedef struct variant {
    unsigned status;
    span reason;
    freshness fresh;
    int64_t modified_s;      /* Last-Modified, or else Date (RFC 9111 §4.3.2) */
    bool allows_credentials; /* see storability_allows_credentials */
    bool is_sliced;          /* its own body is empty */
    purge_stamp stamp;       /* from when its fetch began */
    span vary, selector;
    span tags;          /* parted by spaces or commas */
    span source_target; /* what was fetched, where the key's target differs; else empty */

    span packed_fields;
    bool has_name_numbers;
} variant;

/* The times and the place in the purge log of one fetch. */
typedef struct fetch_moment {
    int64_t requested_ms, received_ms;
    purge_stamp stamp;
} fetch_moment;

/* The bytes for a response to `lookup`, in its arena. `control` are the response's directives. */
span variant_pack(const cache_lookup *lookup, const http_head *response, const directives *control,
                  const fetch_moment *moment);

/* A response's purge tags. */
span variant_tags(memory_arena *arena, const http_fields *response);

/* Fails on bytes of another format. */
MUST_USE bool variant_read(variant *stored, span packed);

/* Whether its lifetime is a guess, which does not hold for this request. */
bool variant_guess_excludes(const variant *stored, const cache_lookup *lookup);

/* The status and fields, with room for `extra` more. The text is not copied. */
http_head variant_head(const variant *stored, memory_arena *arena, size_t extra);

/* Whether the request's selector is this variant's. */
bool variant_is_selected(const variant *stored, request *req);
