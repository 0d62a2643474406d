#include "base/provider/tls12_prf.h"

#include "base/provider/dispatch.h"
#include "base/provider/kdf_input.h"

#include <openssl/crypto.h>

typedef struct prf_context {
    hmac_hash hash;
    kdf_input secret;
    kdf_input seed; /* the label too: each seed that is given adds to it */
} prf_context;

static bool set_param(prf_context *self, const OSSL_PARAM *param) {
    if (param_is(param, OSSL_KDF_PARAM_SEED))
        return kdf_input_append(&self->seed, param);
    if (param_is(param, OSSL_KDF_PARAM_SECRET))
        return kdf_input_set(&self->secret, param);
    if (!param_is(param, OSSL_KDF_PARAM_DIGEST))
        return true;
    self->hash = kdf_hash_of(param);
    return self->hash != HMAC_NO_HASH;
}

static int set_params(void *context, const OSSL_PARAM params[]) {
    for (const OSSL_PARAM *param = params; param && param->key; param++)
        if (!set_param(context, param))
            return 0;
    return 1;
}

static int get_params(void *context, OSSL_PARAM params[]) {
    (void)context;
    OSSL_PARAM *size = OSSL_PARAM_locate(params, OSSL_KDF_PARAM_SIZE);
    return !size || OSSL_PARAM_set_size_t(size, SIZE_MAX);
}

/* The RFC's P_hash, in which `chain` is A(i). */
static void expand(hmac_hash hash, span secret, span seed, uint8_t *out, size_t size) {
    uint8_t chain[HMAC_LARGEST_SIZE], block[HMAC_LARGEST_SIZE];
    hmac_key key;
    hmac_key_init(&key, hash, secret);
    for (size_t done = 0; done < size; done += hash) {
        hmac_compute(&key, done == 0 ? seed : span_make(chain, hash), SPAN(""), chain);
        hmac_compute(&key, span_make(chain, hash), seed, block);
        memcpy(out + done, block, MIN((size_t)hash, size - done));
    }
    explicit_bzero(&key, sizeof key);
    explicit_bzero(chain, sizeof chain);
    explicit_bzero(block, sizeof block);
}

static int derive(void *context, uint8_t *out, size_t size, const OSSL_PARAM params[]) {
    const prf_context *self = context;
    if (!set_params(context, params) || self->hash == HMAC_NO_HASH || !self->secret.is_given ||
        self->seed.size == 0 || size == 0)
        return 0;
    expand(self->hash, kdf_input_span(&self->secret), kdf_input_span(&self->seed), out, size);
    return 1;
}

static void *create(void *provider) {
    (void)provider;
    return OPENSSL_zalloc(sizeof(prf_context));
}

static void reset(void *context) {
    prf_context *self = context;
    kdf_input_clear(&self->secret);
    kdf_input_clear(&self->seed);
    self->hash = HMAC_NO_HASH;
}

static void destroy(void *context) {
    if (context)
        reset(context);
    OPENSSL_free(context);
}

static const OSSL_PARAM *list_settable(void *context, void *provider) {
    static const OSSL_PARAM list[] = {OSSL_PARAM_utf8_string(OSSL_KDF_PARAM_DIGEST, NULL, 0),
                                      OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SECRET, NULL, 0),
                                      OSSL_PARAM_octet_string(OSSL_KDF_PARAM_SEED, NULL, 0),
                                      OSSL_PARAM_END};
    (void)context, (void)provider;
    return list;
}

static const OSSL_PARAM *list_gettable(void *context, void *provider) {
    static const OSSL_PARAM list[] = {OSSL_PARAM_size_t(OSSL_KDF_PARAM_SIZE, NULL), OSSL_PARAM_END};
    (void)context, (void)provider;
    return list;
}

const OSSL_DISPATCH tls12_prf_functions[] = {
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
