/* Unpacks protobuf messages into one reused block, in place of a malloc for each field. All zero is
 * a decoder that holds no memory. */
#pragma once

#include "base/core/span.h"

#include <protobuf-c/protobuf-c.h>

typedef struct decoder {
    char *block;
    size_t used, capacity;
} decoder;

/* NULL if the bytes are no such message. The result lasts until decoder_reset. */
void *decoder_unpack(decoder *scratch, const ProtobufCMessageDescriptor *type, span bytes);

/* Wipes the message, which may hold secrets. */
void decoder_reset(decoder *scratch);
void decoder_free(decoder *scratch);

static inline span span_of_field(ProtobufCBinaryData field) {
    return field.len > 0 ? span_make(field.data, field.len) : SPAN("");
}

static inline ProtobufCBinaryData field_of_span(span bytes) {
    return (ProtobufCBinaryData){bytes.size, (uint8_t *)bytes.data};
}
