#include "base/provider/kdf_input.h"

#include "base/provider/dispatch.h"

#include <openssl/crypto.h>

void kdf_input_clear(kdf_input *input) {
    if (!input->is_given)
        return;
    if (input->long_bytes)
        OPENSSL_clear_free(input->long_bytes, input->size);
    explicit_bzero(input, sizeof *input);
}

bool kdf_input_append(kdf_input *input, const OSSL_PARAM *param) {
    span more = param_octets(param);
    if (!more.data)
        return param->data_type == OSSL_PARAM_OCTET_STRING && more.size == 0;
    size_t size = input->size + more.size;
    if (size > sizeof input->short_bytes) {
        uint8_t *grown = OPENSSL_malloc(size);
        if (!grown)
            return false;
        if (input->is_given)
            memcpy(grown, kdf_input_span(input).data, input->size);
        kdf_input_clear(input);
        input->long_bytes = grown;
    }
    uint8_t *bytes = input->long_bytes ? input->long_bytes : input->short_bytes;
    memcpy(bytes + size - more.size, more.data, more.size);
    input->size = size;
    input->is_given = true;
    return true;
}

bool kdf_input_set(kdf_input *input, const OSSL_PARAM *param) {
    kdf_input_clear(input);
    return kdf_input_append(input, param);
}

hmac_hash kdf_hash_of(const OSSL_PARAM *param) {
    const char *name;
    return OSSL_PARAM_get_utf8_string_ptr(param, &name) && name ? hmac_hash_named(span_of(name))
                                                                : HMAC_NO_HASH;
}
