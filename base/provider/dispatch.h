/* Helpers for the tables and parameters through which OpenSSL calls a provider. */
#pragma once

#include "base/core/span.h"

#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/params.h>

#define PROVIDER_NAME "tlsfarm"
#define PROVIDER_PROPERTY "provider=" PROVIDER_NAME

/* A row of an OSSL_DISPATCH table. */
#define DISPATCH(id, function)                                                                     \
    { id, (void (*)(void))(function) }

static inline bool param_is(const OSSL_PARAM *param, const char *key) {
    return param->key[0] == key[0] && strcmp(param->key, key) == 0;
}

/* `data` is NULL unless the parameter is a string of octets. */
static inline span param_octets(const OSSL_PARAM *param) {
    return param->data_type == OSSL_PARAM_OCTET_STRING ? span_make(param->data, param->data_size)
                                                       : (span){0};
}
