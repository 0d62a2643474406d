/* What a key derivation keeps of its parameters until it derives. */
#pragma once

#include "base/provider/hmac.h"

#include <openssl/core.h>

/* A secret string of octets. All zero is one that was not given. */
typedef struct kdf_input {
    bool is_given;
    size_t size;
    uint8_t *long_bytes;     /* NULL while it fits in `short_bytes` */
    uint8_t short_bytes[80]; /* enough for a usual handshake's secrets and seeds */
} kdf_input;

/* `data` is NULL if it was not given. */
static inline span kdf_input_span(const kdf_input *input) {
    if (!input->is_given)
        return (span){0};
    return span_make(input->long_bytes ? input->long_bytes : input->short_bytes, input->size);
}

/* These fail for a parameter of another type, and for want of memory. */
MUST_USE bool kdf_input_set(kdf_input *input, const OSSL_PARAM *param);
MUST_USE bool kdf_input_append(kdf_input *input, const OSSL_PARAM *param);

/* Wipes it, after which it counts as not given. */
void kdf_input_clear(kdf_input *input);

/* HMAC_NO_HASH unless the parameter names a hash that hmac.h has. */
hmac_hash kdf_hash_of(const OSSL_PARAM *param);
