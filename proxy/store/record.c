#include "proxy/store/record.h"

#include "base/core/cursor.h"

#include <xxhash.h>

/* The library picks the widest vector instructions only through this header. */
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#endif

#define CHECKSUM_SIZE 8
#define VECTOR_FIXED_SIZE (4 + 1)
#define ITEM_FIXED_SIZE (8 + 8 + 1 + 4)

static const char kind_marks[][4] = {{'V', 'E', 'C', 'T'}, {'F', 'R', 'A', 'G'}};

static void write_header(const record *made, char *into) {
    integer_store(into, made->checksum, CHECKSUM_SIZE);
    memcpy(into + 8, kind_marks[made->kind], 4);
    integer_store(into + 12, made->payload.size, 4);
    memcpy(into + 16, &made->key, sizeof made->key);
}

static uint64_t checksum_of(const record *made, uint64_t salt) {
    char header[RECORD_HEADER_SIZE];
    write_header(made, header);
    integer_store(header, XXH3_64bits(made->payload.data, made->payload.size), CHECKSUM_SIZE);
    return XXH3_64bits_withSeed(header, sizeof header, salt);
}

record record_make(record_kind kind, const store_key *key, span payload, uint64_t salt) {
    record made = {.kind = kind, .key = *key, .payload = payload};
    made.checksum = checksum_of(&made, salt);
    return made;
}

bool record_is_sound(const record *parsed, uint64_t salt) {
    return parsed->checksum == checksum_of(parsed, salt);
}

void record_write(const record *made, char *into) {
    size_t used = RECORD_HEADER_SIZE + made->payload.size;
    write_header(made, into);
    memcpy(into + RECORD_HEADER_SIZE, made->payload.data, made->payload.size);
    memset(into + used, 0, record_extent(made->payload.size) - used);
}

bool record_parse(span bytes, record *parsed) {
    cursor at = cursor_over(bytes);
    parsed->checksum = cursor_integer(&at, CHECKSUM_SIZE);
    span mark = cursor_bytes(&at, 4);
    size_t size = (size_t)cursor_integer(&at, 4);
    span key = cursor_bytes(&at, sizeof parsed->key);
    parsed->payload = cursor_bytes(&at, size);
    if (at.failed)
        return false;

    memcpy(&parsed->key, key.data, key.size);
    parsed->kind = mark.data[0] == kind_marks[RECORD_VECTOR][0] ? RECORD_VECTOR : RECORD_FRAGMENT;
    return span_equal(mark, span_make(kind_marks[parsed->kind], 4));
}

static span keys_of(const vector_item *item) {
    return span_make(item->keys, fragment_count(item->size) * sizeof(store_key));
}

size_t vector_size(const vector_record *vector) {
    size_t size = VECTOR_FIXED_SIZE + vector->name.size;
    for (size_t i = 0; i < vector->count; i++)
        size += ITEM_FIXED_SIZE + vector->items[i].metadata.size + keys_of(&vector->items[i]).size;
    return size;
}

void vector_encode(const vector_record *vector, buffer *out) {
    buffer_append_vector(out, vector->name, 4);
    buffer_append_integer(out, vector->count, 1);
    for (const vector_item *item = vector->items; item < vector->items + vector->count; item++) {
        buffer_append_integer(out, item->identity, 8);
        buffer_append_integer(out, item->size, 8);
        buffer_append_integer(out, item->cost, 1);
        buffer_append_vector(out, item->metadata, 4);
        buffer_append(out, keys_of(item));
    }
}

bool vector_decode(span payload, vector_record *vector) {
    cursor at = cursor_over(payload);
    vector->name = cursor_vector(&at, 4);
    vector->count = (size_t)cursor_integer(&at, 1);
    if (vector->count == 0 || vector->count > STORE_ALTERNATES_MOST)
        return false;

    for (vector_item *item = vector->items; item < vector->items + vector->count; item++) {
        item->identity = cursor_integer(&at, 8);
        item->size = cursor_integer(&at, 8);
        item->cost = (uint8_t)cursor_integer(&at, 1);
        item->metadata = cursor_vector(&at, 4);
        item->keys = (const store_key *)cursor_bytes(&at, keys_of(item).size).data;
    }
    return !at.failed && at.rest.size == 0;
}
