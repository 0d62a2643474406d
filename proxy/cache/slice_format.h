/* How a sliced object lies in the store. No I/O.
 *
 * Its URL's name finds the manifest: a variant (see variant.h) of format 2, with an empty body.
 * Only the manifest has the random id by which the slices are named. So whatever removes, purges or
 * replaces it puts them all out of reach, and two versions never share a slice.
 *
 * Format 2 is format 1 followed by these, with integers most significant byte first:
 *
 *     id (16)  size of the object (8)  offset and size of the only part (8 each)
 *
 * A slice's name is a zero byte, `slice `, the id and the slice's number (8). Its alternates are
 * its pieces. Their metadata is what a purge's sweep goes by, with texts after a 4-byte length:
 *
 *     format (1, 0x82)  offset in the object (8)  purge history (8)  purge serial (8)
 *     texts: the manifest's name, tags */
#pragma once

#include "proxy/cache/slicing.h"
#include "proxy/cache/variant.h"
#include "proxy/store/store.h"

typedef struct manifest_id {
    uint8_t bytes[16];
} manifest_id;

typedef struct slice_manifest {
    manifest_id id;
    uint64_t size;

    /* Empty if a strong validator lets more be added. Otherwise what one response gave. */
    byte_range only_part;
} slice_manifest;

/* Turns the bytes of an ordinary variant into a manifest's, and back. */
span manifest_pack(memory_arena *arena, span packed_variant, const slice_manifest *manifest);
span manifest_unpack(memory_arena *arena, span packed_manifest);

/* For a variant that `is_sliced`. */
slice_manifest manifest_of(const variant *stored);

/* Whether an alternate's metadata is the manifest with this id. */
bool manifest_has_id(span metadata, const manifest_id *id);

/* False if the request needs bytes that can be neither found nor added. */
bool manifest_can_answer(const slice_manifest *manifest, const cache_lookup *lookup);

typedef struct slice_name {
    char bytes[sizeof "\0slice" + sizeof(manifest_id) + 8];
} slice_name;

/* Of the slice in which `offset` lies. */
slice_name slice_name_at(const manifest_id *id, uint64_t offset);

static inline span slice_name_span(const slice_name *name) {
    return span_make(name->bytes, sizeof name->bytes);
}

typedef struct piece_metadata {
    uint64_t offset;

    /* The manifest's. */
    span name, tags;
    purge_stamp stamp;
} piece_metadata;

void piece_metadata_write(buffer *out, const piece_metadata *piece);

/* Fails on the metadata of anything but a piece. */
MUST_USE bool piece_metadata_read(piece_metadata *piece, span packed);

/* The bytes of the object that an alternate of a slice holds. */
byte_range piece_range(const store_alternate *piece);

/* The piece that holds the byte at `offset`, or NULL. `slice` may be NULL. */
const store_alternate *piece_at(const store_entry *slice, uint64_t offset);
