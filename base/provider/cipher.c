#include "base/provider/cipher.h"

#include "base/provider/dispatch.h"
#include "base/provider/gcm.h"

static bool set_param(gcm_context *self, const OSSL_PARAM *param) {
    size_t size;
    if (param_is(param, OSSL_CIPHER_PARAM_AEAD_TAG))
        return gcm_expect_tag(self, param_octets(param));
    if (param_is(param, OSSL_CIPHER_PARAM_AEAD_TLS1_AAD))
        return gcm_expect_record(self, param_octets(param));
    if (param_is(param, OSSL_CIPHER_PARAM_AEAD_IVLEN))
        return OSSL_PARAM_get_size_t(param, &size) && gcm_set_iv_size(self, size);
    if (param_is(param, OSSL_CIPHER_PARAM_AEAD_TLS1_IV_FIXED))
        return gcm_set_fixed_iv(self, param_octets(param));
    if (param_is(param, OSSL_CIPHER_PARAM_AEAD_TLS1_SET_IV_INV))
        return gcm_accept_explicit_iv(self, param_octets(param));
    return true; /* OSSL_PARAM(3): unknown keys are ignored */
}

static int set_params(void *context, const OSSL_PARAM params[]) {
    for (const OSSL_PARAM *param = params; param && param->key; param++)
        if (!set_param(context, param))
            return 0;
    return 1;
}

static bool get_tag(const gcm_context *self, OSSL_PARAM *param) {
    return self->encrypts && self->has_own_tag && param->data_size > 0 &&
           param->data_size <= GCM_TAG_SIZE &&
           OSSL_PARAM_set_octet_string(param, self->tag, param->data_size);
}

static bool get_iv(const gcm_context *self, OSSL_PARAM *param) {
    if (self->phase == GCM_NO_IV)
        return false;
    return param->data_type == OSSL_PARAM_OCTET_PTR
               ? OSSL_PARAM_set_octet_ptr(param, self->iv, self->iv_size)
               : OSSL_PARAM_set_octet_string(param, self->iv, self->iv_size);
}

static bool get_explicit_iv(gcm_context *self, OSSL_PARAM *param) {
    span room = param_octets(param);
    param->return_size = room.size == 0 ? self->iv_size : MIN(room.size, self->iv_size);
    return room.data && gcm_generate_explicit_iv(self, param->data, param->return_size);
}

static bool get_param(gcm_context *self, OSSL_PARAM *param) {
    if (param_is(param, OSSL_CIPHER_PARAM_IVLEN))
        return OSSL_PARAM_set_size_t(param, self->iv_size);
    if (param_is(param, OSSL_CIPHER_PARAM_AEAD_TAG))
        return get_tag(self, param);
    if (param_is(param, OSSL_CIPHER_PARAM_AEAD_TLS1_AAD_PAD))
        return OSSL_PARAM_set_size_t(param, GCM_TAG_SIZE);
    if (param_is(param, OSSL_CIPHER_PARAM_KEYLEN))
        return OSSL_PARAM_set_size_t(param, self->key.size);
    if (param_is(param, OSSL_CIPHER_PARAM_AEAD_TAGLEN))
        return OSSL_PARAM_set_size_t(param, self->expected_tag_size > 0 ? self->expected_tag_size
                                                                        : GCM_TAG_SIZE);
    if (param_is(param, OSSL_CIPHER_PARAM_IV) || param_is(param, OSSL_CIPHER_PARAM_UPDATED_IV))
        return get_iv(self, param);
    if (param_is(param, OSSL_CIPHER_PARAM_AEAD_TLS1_GET_IV_GEN))
        return get_explicit_iv(self, param);
    return true;
}

static int get_params(void *context, OSSL_PARAM params[]) {
    for (OSSL_PARAM *param = params; param && param->key; param++)
        if (!get_param(context, param))
            return 0;
    return 1;
}

static const OSSL_PARAM *list_settable(void *context, void *provider) {
    static const OSSL_PARAM list[] = {
        OSSL_PARAM_size_t(OSSL_CIPHER_PARAM_AEAD_IVLEN, NULL),
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, NULL, 0),
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TLS1_AAD, NULL, 0),
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TLS1_IV_FIXED, NULL, 0),
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TLS1_SET_IV_INV, NULL, 0),
        OSSL_PARAM_END};
    (void)context, (void)provider;
    return list;
}

static const OSSL_PARAM *list_gettable(void *context, void *provider) {
    static const OSSL_PARAM list[] = {
        OSSL_PARAM_size_t(OSSL_CIPHER_PARAM_KEYLEN, NULL),
        OSSL_PARAM_size_t(OSSL_CIPHER_PARAM_IVLEN, NULL),
        OSSL_PARAM_size_t(OSSL_CIPHER_PARAM_AEAD_TAGLEN, NULL),
        OSSL_PARAM_size_t(OSSL_CIPHER_PARAM_AEAD_TLS1_AAD_PAD, NULL),
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_IV, NULL, 0),
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_UPDATED_IV, NULL, 0),
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, NULL, 0),
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TLS1_GET_IV_GEN, NULL, 0),
        OSSL_PARAM_END};
    (void)context, (void)provider;
    return list;
}

static int encrypt_init(void *context, const uint8_t *key, size_t key_size, const uint8_t *iv,
                        size_t iv_size, const OSSL_PARAM params[]) {
    return gcm_init(context, true, span_make(key, key_size), span_make(iv, iv_size)) &&
           set_params(context, params);
}

static int decrypt_init(void *context, const uint8_t *key, size_t key_size, const uint8_t *iv,
                        size_t iv_size, const OSSL_PARAM params[]) {
    return gcm_init(context, false, span_make(key, key_size), span_make(iv, iv_size)) &&
           set_params(context, params);
}

/* Without `out`, the input is AAD. */
static int update(void *context, uint8_t *out, size_t *written, size_t room, const uint8_t *in,
                  size_t size) {
    gcm_context *self = context;
    *written = size;
    if (size == 0)
        return 1;
    if (!in || (out && room < size))
        return 0;
    if (self->awaits_record)
        return out == in && gcm_transform_record(self, out, size, written);
    return out ? gcm_add_text(self, span_make(in, size), out)
               : gcm_add_aad(self, span_make(in, size));
}

// NOLINTNEXTLINE(readability-non-const-parameter): the type is OpenSSL's
static int finish(void *context, uint8_t *out, size_t *written, size_t room) {
    gcm_context *self = context;
    (void)out, (void)room;
    *written = 0;
    return !self->awaits_record && gcm_finish(self);
}

/* For EVP_Cipher, which ends a message by giving no input. */
static int update_or_finish(void *context, uint8_t *out, size_t *written, size_t room,
                            const uint8_t *in, size_t size) {
    if (!in)
        return finish(context, out, written, room);
    int is_done = update(context, out, written, room, in, size);
    *written = size;
    return is_done;
}

static void *copy(void *context) {
    return gcm_copy(context);
}

static void destroy(void *context) {
    gcm_destroy(context);
}

static int describe(OSSL_PARAM params[], size_t key_size) {
    const struct {
        const char *key;
        size_t value;
    } facts[] = {
        {OSSL_CIPHER_PARAM_MODE, EVP_CIPH_GCM_MODE},
        {OSSL_CIPHER_PARAM_KEYLEN, key_size},
        {OSSL_CIPHER_PARAM_IVLEN, GCM_USUAL_IV_SIZE},
        {OSSL_CIPHER_PARAM_BLOCK_SIZE, 1},
        {OSSL_CIPHER_PARAM_AEAD, true},
        {OSSL_CIPHER_PARAM_CUSTOM_IV, true},
    };
    for (size_t i = 0; i < COUNT_OF(facts); i++) {
        OSSL_PARAM *param = OSSL_PARAM_locate(params, facts[i].key);
        if (param && !OSSL_PARAM_set_size_t(param, facts[i].value))
            return 0;
    }
    return 1;
}

static int describe_128(OSSL_PARAM params[]) {
    return describe(params, 16);
}

static int describe_256(OSSL_PARAM params[]) {
    return describe(params, 32);
}

static void *create_128(void *provider) {
    (void)provider;
    return gcm_create(16);
}

static void *create_256(void *provider) {
    (void)provider;
    return gcm_create(32);
}

#define SHARED_FUNCTIONS                                                                           \
    DISPATCH(OSSL_FUNC_CIPHER_DUPCTX, copy), DISPATCH(OSSL_FUNC_CIPHER_FREECTX, destroy),          \
        DISPATCH(OSSL_FUNC_CIPHER_ENCRYPT_INIT, encrypt_init),                                     \
        DISPATCH(OSSL_FUNC_CIPHER_DECRYPT_INIT, decrypt_init),                                     \
        DISPATCH(OSSL_FUNC_CIPHER_UPDATE, update), DISPATCH(OSSL_FUNC_CIPHER_FINAL, finish),       \
        DISPATCH(OSSL_FUNC_CIPHER_CIPHER, update_or_finish),                                       \
        DISPATCH(OSSL_FUNC_CIPHER_GET_CTX_PARAMS, get_params),                                     \
        DISPATCH(OSSL_FUNC_CIPHER_SET_CTX_PARAMS, set_params),                                     \
        DISPATCH(OSSL_FUNC_CIPHER_GETTABLE_CTX_PARAMS, list_gettable),                             \
        DISPATCH(OSSL_FUNC_CIPHER_SETTABLE_CTX_PARAMS, list_settable)

const OSSL_DISPATCH aes_128_gcm_functions[] = {
    DISPATCH(OSSL_FUNC_CIPHER_NEWCTX, create_128),
    DISPATCH(OSSL_FUNC_CIPHER_GET_PARAMS, describe_128),
    SHARED_FUNCTIONS,
    {0},
};

const OSSL_DISPATCH aes_256_gcm_functions[] = {
    DISPATCH(OSSL_FUNC_CIPHER_NEWCTX, create_256),
    DISPATCH(OSSL_FUNC_CIPHER_GET_PARAMS, describe_256),
    SHARED_FUNCTIONS,
    {0},
};
