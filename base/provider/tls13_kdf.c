#include "base/provider/tls13_kdf.h"

#include "base/core/cursor.h"
#include "base/provider/dispatch.h"

#include <openssl/evp.h>
#include <openssl/kdf.h>

enum {
    LARGEST_BLOCK = 144, /* SHA3-224's */
    LONGEST_VECTOR = 255,
    MOST_BLOCKS = 255, /* RFC 5869 §2.3 */
};

/* Set once. The names are the ones by which libssl asks. */
static struct {
    const char *name;
    EVP_MD *hash;
} usual_hashes[] = {{OSSL_DIGEST_NAME_SHA2_256, NULL}, {OSSL_DIGEST_NAME_SHA2_384, NULL}};

typedef enum kdf_input { KEY, SALT, PREFIX, LABEL, DATA, INPUT_COUNT } kdf_input;

static const char *const input_keys[INPUT_COUNT] = {
    [KEY] = OSSL_KDF_PARAM_KEY,     [SALT] = OSSL_KDF_PARAM_SALT, [PREFIX] = OSSL_KDF_PARAM_PREFIX,
    [LABEL] = OSSL_KDF_PARAM_LABEL, [DATA] = OSSL_KDF_PARAM_DATA,
};

typedef struct kdf_context {
    int mode;
    const EVP_MD *hash;
    EVP_MD *unusual_hash;     /* owned; `hash` is this or one of the usual ones */
    span inputs[INPUT_COUNT]; /* owned; `data` is NULL for one that was not given */
} kdf_context;

/* What one derivation works with. */
typedef struct hasher {
    EVP_MD_CTX *context;
    const EVP_MD *hash;
    size_t size, block_size;
} hasher;

bool tls13_kdf_prepare(fault *why) {
    for (size_t i = 0; i < COUNT_OF(usual_hashes); i++) {
        if (!usual_hashes[i].hash)
            usual_hashes[i].hash = EVP_MD_fetch(NULL, usual_hashes[i].name, "provider=default");
        if (!usual_hashes[i].hash)
            return fault_set(why, "OpenSSL's default provider offers no %s", usual_hashes[i].name);
    }
    return true;
}

static bool hash_pair(const hasher *with, span first, span second, uint8_t *out) {
    return EVP_DigestInit_ex2(with->context, with->hash, NULL) &&
           EVP_DigestUpdate(with->context, first.data, first.size) &&
           EVP_DigestUpdate(with->context, second.data, second.size) &&
           EVP_DigestFinal_ex(with->context, out, NULL);
}

/* RFC 2104. `out` may overlap `text`. */
static bool hmac(const hasher *with, span key, span text, uint8_t *out) {
    enum { INNER_PAD = 0x36, OUTER_PAD = 0x5c };
    uint8_t block[LARGEST_BLOCK] = {0}, inner[EVP_MAX_MD_SIZE];
    span padded_key = span_make(block, with->block_size);
    bool is_done = true;
    if (key.size > with->block_size)
        is_done = hash_pair(with, key, SPAN(""), block);
    else if (key.size > 0)
        memcpy(block, key.data, key.size);

    for (size_t i = 0; i < sizeof block; i++)
        block[i] ^= INNER_PAD;
    is_done = is_done && hash_pair(with, padded_key, text, inner);
    for (size_t i = 0; i < sizeof block; i++)
        block[i] ^= INNER_PAD ^ OUTER_PAD;
    is_done = is_done && hash_pair(with, padded_key, span_make(inner, with->size), out);

    explicit_bzero(block, sizeof block);
    explicit_bzero(inner, sizeof inner);
    return is_done;
}

static uint8_t *put(uint8_t *place, span bytes) {
    if (bytes.size > 0)
        memcpy(place, bytes.data, bytes.size);
    return place + bytes.size;
}

/* HKDF-Expand-Label. Each round hashes the last round's result, the HkdfLabel and a counter. */
static bool expand(const kdf_context *self, const hasher *with, span secret, span data,
                   uint8_t *out, size_t size) {
    span prefix = self->inputs[PREFIX], label = self->inputs[LABEL];
    if (!secret.data || prefix.size + label.size > LONGEST_VECTOR || data.size > LONGEST_VECTOR ||
        size > MOST_BLOCKS * with->size)
        return false;

    uint8_t text[EVP_MAX_MD_SIZE + 2 + 2 * (1 + LONGEST_VECTOR) + 1];
    uint8_t *hkdf_label = text + with->size;
    integer_store(hkdf_label, size, 2);
    hkdf_label[2] = (uint8_t)(prefix.size + label.size);
    uint8_t *data_size = put(put(hkdf_label + 3, prefix), label);
    *data_size = (uint8_t)data.size;
    uint8_t *counter = put(data_size + 1, data);

    bool is_done = true;
    for (size_t done = 0; is_done && done < size; done += with->size) {
        const uint8_t *start = done == 0 ? hkdf_label : text;
        *counter = (uint8_t)(done / with->size + 1);
        is_done = hmac(with, secret, span_make(start, (size_t)(counter + 1 - start)), text);
        if (is_done)
            memcpy(out + done, text, MIN(with->size, size - done));
    }
    explicit_bzero(text, EVP_MAX_MD_SIZE);
    return is_done;
}

/* One stage of the key schedule. The salt is the last stage's secret, from which HKDF-Extract's own
 * salt is derived. An input that is absent counts as zeros. */
static bool extract(const kdf_context *self, const hasher *with, uint8_t *out, size_t size) {
    static const uint8_t zeros[EVP_MAX_MD_SIZE];
    uint8_t salt[EVP_MAX_MD_SIZE] = {0}, empty_hash[EVP_MAX_MD_SIZE];
    span last_secret = self->inputs[SALT];
    span key = self->inputs[KEY].data ? self->inputs[KEY] : span_make(zeros, with->size);
    if (size != with->size || (last_secret.data && last_secret.size != size))
        return false;
    bool is_done = !last_secret.data ||
                   (hash_pair(with, SPAN(""), SPAN(""), empty_hash) &&
                    expand(self, with, last_secret, span_make(empty_hash, size), salt, size));
    is_done = is_done && hmac(with, span_make(salt, size), key, out);
    explicit_bzero(salt, sizeof salt);
    return is_done;
}

static void clear_input(span *input) {
    if (input->data)
        OPENSSL_clear_free((void *)input->data, input->size);
    *input = (span){0};
}

static bool set_input(span *input, const OSSL_PARAM *param) {
    span given = param_octets(param);
    clear_input(input);
    if (!given.data)
        return param->data_type == OSSL_PARAM_OCTET_STRING && given.size == 0;
    uint8_t *kept = OPENSSL_malloc(given.size + 1);
    if (!kept)
        return false;
    put(kept, given);
    *input = span_make(kept, given.size);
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

static bool set_hash(kdf_context *self, const OSSL_PARAM *param, const OSSL_PARAM all[]) {
    const OSSL_PARAM *wanted = OSSL_PARAM_locate_const(all, OSSL_KDF_PARAM_PROPERTIES);
    const char *name, *properties = NULL;
    if (!OSSL_PARAM_get_utf8_string_ptr(param, &name) ||
        (wanted && !OSSL_PARAM_get_utf8_string_ptr(wanted, &properties)))
        return false;
    for (size_t i = 0; !properties && i < COUNT_OF(usual_hashes); i++) {
        if (strcmp(name, usual_hashes[i].name) == 0) {
            self->hash = usual_hashes[i].hash;
            return true;
        }
    }
    EVP_MD_free(self->unusual_hash);
    self->hash = self->unusual_hash = EVP_MD_fetch(NULL, name, properties);
    return self->hash != NULL;
}

static bool set_param(kdf_context *self, const OSSL_PARAM *param, const OSSL_PARAM all[]) {
    if (param_is(param, OSSL_KDF_PARAM_MODE))
        return set_mode(self, param);
    if (param_is(param, OSSL_KDF_PARAM_DIGEST))
        return set_hash(self, param, all);
    for (size_t i = 0; i < INPUT_COUNT; i++)
        if (param_is(param, input_keys[i]))
            return set_input(&self->inputs[i], param);
    return true;
}

static int set_params(void *context, const OSSL_PARAM params[]) {
    for (const OSSL_PARAM *param = params; param && param->key; param++)
        if (!set_param(context, param, params))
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
    return self->hash && OSSL_PARAM_set_int(size, EVP_MD_get_size(self->hash));
}

static int derive(void *context, uint8_t *out, size_t size, const OSSL_PARAM params[]) {
    const kdf_context *self = context;
    if (!set_params(context, params) || !self->hash ||
        (EVP_MD_get_flags(self->hash) & EVP_MD_FLAG_XOF))
        return 0;
    hasher with = {NULL, self->hash, (size_t)EVP_MD_get_size(self->hash),
                   (size_t)EVP_MD_get_block_size(self->hash)};
    if (with.size == 0 || with.size > EVP_MAX_MD_SIZE || with.block_size > LARGEST_BLOCK)
        return 0;

    with.context = EVP_MD_CTX_new();
    bool is_done = false;
    if (with.context && self->mode == EVP_KDF_HKDF_MODE_EXTRACT_ONLY)
        is_done = extract(self, &with, out, size);
    else if (with.context && self->mode == EVP_KDF_HKDF_MODE_EXPAND_ONLY)
        is_done = expand(self, &with, self->inputs[KEY], self->inputs[DATA], out, size);
    EVP_MD_CTX_free(with.context);
    return is_done;
}

static void *create(void *provider) {
    (void)provider;
    return OPENSSL_zalloc(sizeof(kdf_context));
}

static void reset(void *context) {
    kdf_context *self = context;
    for (size_t i = 0; i < INPUT_COUNT; i++)
        clear_input(&self->inputs[i]);
    EVP_MD_free(self->unusual_hash);
    *self = (kdf_context){0};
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
                                      OSSL_PARAM_utf8_string(OSSL_KDF_PARAM_PROPERTIES, NULL, 0),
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
