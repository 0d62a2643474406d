#include "proxy/cache/slice_format.h"

#include "base/core/cursor.h"

#define PIECE_FORMAT 0x82

_Static_assert(VARIANT_MANIFEST_SIZE == sizeof(manifest_id) + 3 * sizeof(uint64_t),
               "variant_read checks that a manifest is there");

/* ---- Manifests ---- */

span manifest_pack(memory_arena *arena, span packed_variant, const slice_manifest *manifest) {
    buffer out = {0};
    buffer_append_integer(&out, VARIANT_FORMAT_SLICED, 1);
    buffer_append(&out, span_after(packed_variant, 1));
    buffer_append(&out, span_make(&manifest->id, sizeof manifest->id));
    buffer_append_integer(&out, manifest->size, 8);
    buffer_append_integer(&out, manifest->only_part.offset, 8);
    buffer_append_integer(&out, manifest->only_part.size, 8);
    span packed = arena_copy(arena, buffer_span(&out));
    buffer_free(&out);
    return packed;
}

span manifest_unpack(memory_arena *arena, span packed_manifest) {
    size_t size = packed_manifest.size - VARIANT_MANIFEST_SIZE;
    char *packed = memcpy(arena_alloc(arena, size), packed_manifest.data, size);
    packed[0] = VARIANT_FORMAT_WHOLE;
    return span_make(packed, size);
}

slice_manifest manifest_of(const variant *stored) {
    ASSERT(stored->is_sliced);
    span rest = stored->packed_fields;
    cursor at = cursor_over(span_after(rest, rest.size - VARIANT_MANIFEST_SIZE));
    slice_manifest manifest;
    memcpy(&manifest.id, at.rest.data, sizeof manifest.id);
    cursor_bytes(&at, sizeof manifest.id);
    manifest.size = cursor_integer(&at, 8);
    manifest.only_part.offset = cursor_integer(&at, 8);
    manifest.only_part.size = cursor_integer(&at, 8);
    return manifest;
}

bool manifest_has_id(span metadata, const manifest_id *id) {
    variant stored;
    if (!variant_read(&stored, metadata) || !stored.is_sliced)
        return false;
    slice_manifest manifest = manifest_of(&stored);
    return memcmp(&manifest.id, id, sizeof *id) == 0;
}

bool manifest_can_answer(const slice_manifest *manifest, const cache_lookup *lookup) {
    if (manifest->only_part.size == 0)
        return true;
    const http_fields *asked = &lookup->req->head.fields;
    range_set ranges;
    return lookup->has_range && !http_fields_find(asked, HTTP_IF_RANGE) &&
           range_select(http_fields_get(asked, HTTP_RANGE), manifest->size, &ranges) ==
               RANGE_SATISFIABLE &&
           ranges.count == 1 && range_contains(manifest->only_part, ranges.items[0]);
}

/* ---- Slices ---- */

slice_name slice_name_at(const manifest_id *id, uint64_t offset) {
    static const span prefix = SPAN_INIT("\0slice ");
    slice_name name;
    char *end = mempcpy(name.bytes, prefix.data, prefix.size);
    integer_store(mempcpy(end, id, sizeof *id), offset / SLICE_SIZE, 8);
    return name;
}

void piece_metadata_write(buffer *out, const piece_metadata *piece) {
    buffer_append_integer(out, PIECE_FORMAT, 1);
    buffer_append_integer(out, piece->offset, 8);
    buffer_append_integer(out, piece->stamp.history, 8);
    buffer_append_integer(out, piece->stamp.serial, 8);
    buffer_append_vector(out, piece->name, 4);
    buffer_append_vector(out, piece->tags, 4);
}

bool piece_metadata_read(piece_metadata *piece, span packed) {
    cursor at = cursor_over(packed);
    if (cursor_integer(&at, 1) != PIECE_FORMAT)
        return false;
    piece->offset = cursor_integer(&at, 8);
    piece->stamp.history = cursor_integer(&at, 8);
    piece->stamp.serial = cursor_integer(&at, 8);
    piece->name = cursor_vector(&at, 4);
    piece->tags = cursor_vector(&at, 4);
    return !at.failed;
}

byte_range piece_range(const store_alternate *piece) {
    piece_metadata read;
    return piece_metadata_read(&read, piece->metadata) ? (byte_range){read.offset, piece->size}
                                                       : (byte_range){0};
}

const store_alternate *piece_at(const store_entry *slice, uint64_t offset) {
    for (size_t i = 0; slice && i < slice->count; i++)
        if (range_has(piece_range(&slice->alternates[i]), offset))
            return &slice->alternates[i];
    return NULL;
}
