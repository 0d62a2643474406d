#include "base/provider/tls13_kdf.h"

#include "base/core/cursor.h"
#include "base/provider/dispatch.h"
#include "base/provider/kdf_input.h"

#include <openssl/crypto.h>
#include <openssl/kdf.h>

enum {
    LONGEST_VECTOR = 255,
    MOST_BLOCKS = 255, /* RFC 5869 §2.3 */
};

enum { KEY, SALT, PREFIX, LABEL, DATA, INPUT_COUNT };

static const char *const input_keys[INPUT_COUNT] = {
    [KEY] = OSSL_KDF_PARAM_KEY,     [SALT] = OSSL_KDF_PARAM_SALT, [PREFIX] = OSSL_KDF_PARAM_PREFIX,
    [LABEL] = OSSL_KDF_PARAM_LABEL, [DATA] = OSSL_KDF_PARAM_DATA,
};

typedef struct kdf_context {
    int mode;
    hmac_hash hash;
    kdf_input inputs[INPUT_COUNT];
} kdf_context;

static span input_of(const kdf_context *self, size_t which) {
    return kdf_input_span(&self->inputs[which]);
}

static uint8_t *put(uint8_t *place, span bytes) {
    if (bytes.size > 0)
        memcpy(place, bytes.data, bytes.size);
    return place + bytes.size;
}

/* HKDF-Expand-Label. Each round hashes the last round's result, the HkdfLabel and a counter. */
static bool expand(const kdf_context *self, span secret, span data, uint8_t *out, size_t size) {
    span prefix = input_of(self, PREFIX), label = input_of(self, LABEL);
    size_t hash_size = self->hash;
    if (!secret.data || prefix.size + label.size > LONGEST_VECTOR || data.size > LONGEST_VECTOR ||
        size > MOST_BLOCKS * hash_size)
        return false;

    uint8_t text[2 + 2 * (1 + LONGEST_VECTOR) + 1], block[HMAC_LARGEST_SIZE];
    integer_store(text, size, 2);
    text[2] = (uint8_t)(prefix.size + label.size);
    uint8_t *data_size = put(put(text + 3, prefix), label);
    *data_size = (uint8_t)data.size;
    uint8_t *counter = put(data_size + 1, data);

    hmac_key key;
    hmac_key_init(&key, self->hash, secret);
    for (size_t done = 0; done < size; done += hash_size) {
        *counter = (uint8_t)(done / hash_size + 1);
        hmac_compute(&key, done == 0 ? SPAN("") : span_make(block, hash_size),
                     span_make(text, (size_t)(counter + 1 - text)), block);
        memcpy(out + done, block, MIN(hash_size, size - done));
    }
    explicit_bzero(&key, sizeof key);
    explicit_bzero(block, sizeof block);
    return true;
}

/* One stage of the key schedule. The salt is the last stage's secret, from which HKDF-Extract's own
 * salt is derived. An input that is absent counts as zeros. */
static bool extract(const kdf_context *self, uint8_t *out, size_t size) {
    static const uint8_t zeros[HMAC_LARGEST_SIZE];
    span last_secret = input_of(self, SALT), material = input_of(self, KEY);
    if (size != self->hash || (last_secret.data && last_secret.size != size))
        return false;

    uint8_t salt[HMAC_LARGEST_SIZE] = {0}, empty_hash[HMAC_LARGEST_SIZE];
    if (last_secret.data) {
        hmac_hash_nothing(self->hash, empty_hash);
        if (!expand(self, last_secret, span_make(empty_hash, size), salt, size))
            return false;
    }
    hmac_key key;
    hmac_key_init(&key, self->hash, span_make(salt, size));
    hmac_compute(&key, material.data ? material : span_make(zeros, size), SPAN(""), out);
    explicit_bzero(&key, sizeof key);
    explicit_bzero(salt, sizeof salt);
    return true;
}

static bool set_mode(kdf_context *self, const OSSL_PARAM *param) {
    const char *name;
    if (param->data_type != OSSL_PARAM_UTF8_STRING)
        return OSSL_PARAM_get_int(param, &self->mode);
    if (!OSSL_PARAM_get_utf8_string_ptr(param, &name))
        return false;
    if (span_equal_nocase(span_of(name), SPAN("EXTRACT_ONLY")))
        self->mode = EVP_KDF_HKDF_MODE_EXTRACT_ONLY;
    else if (span_equal_nocase(span_of(name), SPAN("EXPAND_ONLY")))
        self->mode = EVP_KDF_HKDF_MODE_EXPAND_ONLY;
    else
        return false;
    return true;
}

static bool set_param(kdf_context *self, const OSSL_PARAM *param) {
    if (param_is(param, OSSL_KDF_PARAM_MODE))
        return set_mode(self, param);
    if (param_is(param, OSSL_KDF_PARAM_DIGEST)) {
        self->hash = kdf_hash_of(param);
        return self->hash != HMAC_NO_HASH;
    }
    for (size_t i = 0; i < INPUT_COUNT; i++)
        if (param_is(param, input_keys[i]))
            return kdf_input_set(&self->inputs[i], param);
    return true;
}

static int set_params(void *context, const OSSL_PARAM params[]) {
    for (const OSSL_PARAM *param = params; param && param->key; param++)
        if (!set_param(context, param))
            return 0;
    return 1;
}

static int get_params(void *context, OSSL_PARAM params[]) {
    const kdf_context *self = context;
    OSSL_PARAM *size = OSSL_PARAM_locate(params, OSSL_KDF_PARAM_SIZE);
    if (!size)
        return 1;
    if (self->mode != EVP_KDF_HKDF_MODE_EXTRACT_ONLY)
        return OSSL_PARAM_set_size_t(size, SIZE_MAX);
    return self->hash != HMAC_NO_HASH && OSSL_PARAM_set_size_t(size, self->hash);
}

static int derive(void *context, uint8_t *out, size_t size, const OSSL_PARAM params[]) {
    const kdf_context *self = context;
    if (!set_params(context, params) || self->hash == HMAC_NO_HASH)
        return 0;
    if (self->mode == EVP_KDF_HKDF_MODE_EXTRACT_ONLY)
        return extract(self, out, size);
    return self->mode == EVP_KDF_HKDF_MODE_EXPAND_ONLY &&
           expand(self, input_of(self, KEY), input_of(self, DATA), out, size);
}

static void *create(void *provider) {
    (void)provider;
    return OPENSSL_zalloc(sizeof(kdf_context));
}

static void reset(void *context) {
    kdf_context *self = context;
    for (size_t i = 0; i < INPUT_COUNT; i++)
        kdf_input_clear(&self->inputs[i]);
    self->mode = 0;
    self->hash = HMAC_NO_HASH;
}

static void destroy(void *context) {
    if (context)
        reset(context);
    OPENSSL_free(context);
}

static const OSSL_PARAM *list_settable(void *context, void *provider) {
    static const OSSL_PARAM list[] = {OSSL_PARAM_int(OSSL_KDF_PARAM_MODE, NULL),
                                      OSSL_PARAM_utf8_string(OSSL_KDF_PARAM_MODE, NULL, 0),
                                      OSSL_PARAM_utf8_string(OSSL_KDF_PARAM_DIGEST, NULL, 0),
                                      OSSL_PARAM_octet_string(OSSL_KDF_PARAM_KEY, NULL, 0),
                                      OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SALT, NULL, 0),
                                      OSSL_PARAM_octet_string(OSSL_KDF_PARAM_PREFIX, NULL, 0),
                                      OSSL_PARAM_octet_string(OSSL_KDF_PARAM_LABEL, NULL, 0),
                                      OSSL_PARAM_octet_string(OSSL_KDF_PARAM_DATA, NULL, 0),
                                      OSSL_PARAM_END};
    (void)context, (void)provider;
    return list;
}

static const OSSL_PARAM *list_gettable(void *context, void *provider) {
    static const OSSL_PARAM list[] = {OSSL_PARAM_size_t(OSSL_KDF_PARAM_SIZE, NULL), OSSL_PARAM_END};
    (void)context, (void)provider;
    return list;
}

const OSSL_DISPATCH tls13_kdf_functions[] = {
    DISPATCH(OSSL_FUNC_KDF_NEWCTX, create),
    DISPATCH(OSSL_FUNC_KDF_FREECTX, destroy),
    DISPATCH(OSSL_FUNC_KDF_RESET, reset),
    DISPATCH(OSSL_FUNC_KDF_DERIVE, derive),
    DISPATCH(OSSL_FUNC_KDF_SET_CTX_PARAMS, set_params),
    DISPATCH(OSSL_FUNC_KDF_GET_CTX_PARAMS, get_params),
    DISPATCH(OSSL_FUNC_KDF_SETTABLE_CTX_PARAMS, list_settable),
    DISPATCH(OSSL_FUNC_KDF_GETTABLE_CTX_PARAMS, list_gettable),
    {0},
};
