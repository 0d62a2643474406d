#include "base/http/http2_library.h"

#include "base/core/free_lists.h"

static void *allocator_malloc(size_t size, void *unused) {
    (void)unused;
    return free_lists_take(size);
}

static void allocator_free(void *memory, void *unused) {
    (void)unused;
    free_lists_give(memory);
}

static void *allocator_calloc(size_t count, size_t size, void *unused) {
    (void)unused;
    size_t total;
    void *memory = __builtin_mul_overflow(count, size, &total) ? NULL : free_lists_take(total);
    return memory ? memset(memory, 0, total) : NULL;
}

static void *allocator_realloc(void *old, size_t size, void *unused) {
    (void)unused;
    return free_lists_resize(old, size);
}

nghttp2_mem http2_allocator(void) {
    return (nghttp2_mem){NULL, allocator_malloc, allocator_free, allocator_calloc,
                         allocator_realloc};
}

/* nghttp2 copies only the names that it must put in lower case. */
size_t http2_encode_fields(const http_fields *fields, unsigned flags, nghttp2_nv *encoded) {
    size_t count = 0;
    for (size_t i = 0; i < fields->count; i++) {
        const http_field *field = &fields->items[i];
        if (field->id == HTTP_OTHER)
            encoded[count++] = http2_field(field->name, field->value, flags);
        else if (!http_name_is_hop_by_hop(field->id))
            encoded[count++] = http2_field(http_name_lower(field->id), field->value,
                                           flags | NGHTTP2_NV_FLAG_NO_COPY_NAME);
    }
    return count;
}
