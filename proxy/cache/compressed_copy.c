#include "proxy/cache/compressed_copy.h"

#include "base/core/cursor.h"

/* The formats of variant.h count from 1, so neither kind of metadata is taken for the other. */
#define FORMAT 0x81

/* Roughly the encoders' speed. The store weighs what it costs to make a lost copy again. */
#define ENCODED_BYTES_PER_MS (32 * KIB)

bool copy_name_of(copy_name *name, store_object *plain, span coding) {
    ASSERT(coding.size <= COPY_CODING_MOST);
    store_digest digest;
    if (!store_object_digest(plain, &digest))
        return false;
    char *end = name->bytes;
    *end++ = '\0';
    end = mempcpy(end, coding.data, coding.size);
    *end++ = ' ';
    end = mempcpy(end, &digest, sizeof digest);
    name->size = (size_t)(end - name->bytes);
    return true;
}

void copy_metadata_write(buffer *out, const stored_body *plain, bool is_best) {
    buffer_append_integer(out, FORMAT, 1);
    buffer_append_integer(out, is_best, 1);
    buffer_append_integer(out, plain->stamp.history, 8);
    buffer_append_integer(out, plain->stamp.serial, 8);
    buffer_append_vector(out, plain->name, 4);
    buffer_append_vector(out, plain->tags, 4);
}

bool copy_metadata_read(copy_metadata *read, span packed) {
    cursor at = cursor_over(packed);
    if (cursor_integer(&at, 1) != FORMAT)
        return false;
    read->is_best = cursor_integer(&at, 1);
    read->stamp.history = cursor_integer(&at, 8);
    read->stamp.serial = cursor_integer(&at, 8);
    read->name = cursor_vector(&at, 4);
    read->tags = cursor_vector(&at, 4);
    return !at.failed;
}

bool copy_commit(store_writer *writer, span metadata, uint64_t plain_size) {
    const store_version version = {.metadata = metadata,
                                   .fetch_ms = plain_size / ENCODED_BYTES_PER_MS};
    return store_writer_commit(writer, &version);
}
