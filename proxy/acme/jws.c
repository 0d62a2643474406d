#include "proxy/acme/jws.h"

#include "base/core/json.h"
#include "base/core/memory.h"
#include "base/tls/library.h"
#include "base/tls/pem.h"

#include <openssl/core_names.h>
#include <openssl/ec.h>
#include <openssl/hmac.h>

enum { P256_BYTES = 32, DER_SIGNATURE_MAX = 80 };

span jws_base64url(memory_arena *arena, span bytes) {
    buffer plain = {0};
    if (bytes.size > 0)
        tls_append_base64(&plain, bytes);
    span padded = buffer_span(&plain);
    span text = span_cut(&padded, '=');
    char *out = arena_zeroed(arena, text.size + 1);
    for (size_t i = 0; i < text.size; i++)
        out[i] = (char)(text.data[i] == '+' ? '-' : text.data[i] == '/' ? '_' : text.data[i]);
    buffer_free(&plain);
    return span_make(out, text.size);
}

bool jws_is_base64url(const char *text) {
    size_t size = strspn(text, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_");
    return size > 0 && text[size] == '\0';
}

bool jws_decode_base64url(span text, buffer *out) {
    buffer plain = {0};
    buffer_reserve(&plain, text.size + 4);
    for (size_t i = 0; i < text.size; i++) {
        char c = (char)(text.data[i] == '-' ? '+' : text.data[i] == '_' ? '/' : text.data[i]);
        buffer_append(&plain, span_make(&c, 1));
    }
    while (buffer_size(&plain) % 4 != 0)
        buffer_append(&plain, SPAN("="));
    bool done = text.size > 0 && pem_decode_base64(buffer_span(&plain), out);
    buffer_free_secret(&plain);
    return done;
}

/* Sorted and compact, as a thumbprint needs it (RFC 7638 §3). */
static span dump(memory_arena *arena, const json_t *value) {
    char *text = memory_checked(json_dumps(value, JSON_COMPACT | JSON_SORT_KEYS));
    span copy = arena_copy(arena, span_of(text));
    free(text);
    return copy;
}

static const char *coordinate(memory_arena *arena, EVP_PKEY *key, const char *name) {
    BIGNUM *number = NULL;
    uint8_t bytes[P256_BYTES];
    ASSERT(EVP_PKEY_get_bn_param(key, name, &number));
    ASSERT(BN_bn2binpad(number, bytes, sizeof bytes) == sizeof bytes);
    BN_free(number);
    return jws_base64url(arena, span_make(bytes, sizeof bytes)).data;
}

static json_t *public_jwk(memory_arena *arena, EVP_PKEY *key) {
    return memory_checked(json_pack("{ss ss ss ss}", "kty", "EC", "crv", "P-256", "x",
                                    coordinate(arena, key, OSSL_PKEY_PARAM_EC_PUB_X), "y",
                                    coordinate(arena, key, OSSL_PKEY_PARAM_EC_PUB_Y)));
}

span jws_key_authorization(memory_arena *arena, EVP_PKEY *key, const char *token) {
    json_t *jwk = public_jwk(arena, key);
    tls_digest thumbprint = tls_digest_of(dump(arena, jwk));
    json_decref(jwk);
    return arena_join(arena, span_of(token), SPAN("."),
                      jws_base64url(arena, tls_digest_span(&thumbprint)));
}

/* The two numbers side by side (RFC 7518 §3.4), where OpenSSL gives DER. */
static span sign_es256(memory_arena *arena, EVP_PKEY *key, span input) {
    uint8_t der[DER_SIGNATURE_MAX], pair[2 * P256_BYTES];
    size_t size = sizeof der;
    EVP_MD_CTX *signing = memory_checked(EVP_MD_CTX_new());
    ASSERT(EVP_DigestSignInit(signing, NULL, EVP_sha256(), NULL, key) == 1);
    ASSERT(EVP_DigestSign(signing, der, &size, (const uint8_t *)input.data, input.size) == 1);
    EVP_MD_CTX_free(signing);

    const uint8_t *at = der;
    ECDSA_SIG *signature = memory_checked(d2i_ECDSA_SIG(NULL, &at, (long)size));
    BN_bn2binpad(ECDSA_SIG_get0_r(signature), pair, P256_BYTES);
    BN_bn2binpad(ECDSA_SIG_get0_s(signature), pair + P256_BYTES, P256_BYTES);
    ECDSA_SIG_free(signature);
    return jws_base64url(arena, span_make(pair, sizeof pair));
}

/* RFC 7515 §5.1 */
static span signing_input(memory_arena *arena, const json_t *header, const json_t *payload) {
    return arena_join(arena, jws_base64url(arena, dump(arena, header)), SPAN("."),
                      payload ? jws_base64url(arena, dump(arena, payload)) : SPAN(""));
}

static json_t *flattened(span input, span signature) {
    span header = span_cut(&input, '.');
    return memory_checked(json_pack("{ss% ss% ss}", "protected", header.data, header.size,
                                    "payload", input.size > 0 ? input.data : "", input.size,
                                    "signature", signature.data));
}

span jws_sign(memory_arena *arena, EVP_PKEY *key, const jws_header *header, const json_t *payload) {
    json_t *fields = json_pack("{ss}", "alg", "ES256");
    member_set_text(fields, "url", header->url);
    member_set_text(fields, "nonce", header->nonce);
    if (header->account_url)
        member_set_text(fields, "kid", header->account_url);
    else
        json_object_set_new(fields, "jwk", public_jwk(arena, key));
    span input = signing_input(arena, fields, payload);
    json_t *whole = flattened(input, sign_es256(arena, key, input));
    span body = dump(arena, whole);
    json_decref(whole);
    json_decref(fields);
    return body;
}

json_t *jws_bind_account(EVP_PKEY *key, const char *url, const char *key_id, span mac_key) {
    memory_arena arena = {0};
    json_t *fields = json_pack("{ss}", "alg", "HS256");
    member_set_text(fields, "url", url);
    member_set_text(fields, "kid", key_id);
    json_t *jwk = public_jwk(&arena, key);
    span input = signing_input(&arena, fields, jwk);
    uint8_t mac[EVP_MAX_MD_SIZE];
    unsigned size;
    ASSERT(HMAC(EVP_sha256(), mac_key.data, (int)mac_key.size, (const uint8_t *)input.data,
                input.size, mac, &size));
    json_t *binding = flattened(input, jws_base64url(&arena, span_make(mac, size)));
    json_decref(jwk);
    json_decref(fields);
    arena_free(&arena);
    return binding;
}
