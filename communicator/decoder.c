#include "communicator/decoder.h"

#include "base/core/memory.h"

/* Our densest message unpacks to about ten times its size. One that needs more is refused. */
enum { GROWTH_MAX = 16, SPARE_BYTES = 4096, ALIGNMENT = 8 };

static void *take(void *context, size_t size) {
    decoder *scratch = context;
    size = (size + ALIGNMENT - 1) & ~(size_t)(ALIGNMENT - 1);
    if (size > scratch->capacity - scratch->used)
        return NULL;
    scratch->used += size;
    return scratch->block + scratch->used - size;
}

static void free_nothing(void *context, void *pointer) {
    (void)context;
    (void)pointer;
}

void *decoder_unpack(decoder *scratch, const ProtobufCMessageDescriptor *type, span bytes) {
    size_t needed = bytes.size * GROWTH_MAX + SPARE_BYTES;
    decoder_reset(scratch);
    if (scratch->capacity < needed) {
        free(scratch->block);
        scratch->block = memory_alloc(needed);
        scratch->capacity = needed;
    }
    ProtobufCAllocator allocator = {take, free_nothing, scratch};
    return protobuf_c_message_unpack(type, &allocator, bytes.size, (const uint8_t *)bytes.data);
}

void decoder_reset(decoder *scratch) {
    if (scratch->used > 0)
        explicit_bzero(scratch->block, scratch->used);
    scratch->used = 0;
}

void decoder_free(decoder *scratch) {
    decoder_reset(scratch);
    free(scratch->block);
    *scratch = (decoder){0};
}
