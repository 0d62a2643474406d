#include "proxy/http3/retry_token.h"

#include "base/core/buffer.h"
#include "base/core/cursor.h"
#include "base/core/random.h"

#include <openssl/evp.h>

/* A token is the mark, a nonce, and sealed: the time and the original ID. */
#define MARK SPAN("tlsf")
enum { TIME_SIZE = 8 };

retry_keys retry_keys_create(span secret) {
    ASSERT(secret.size >= quic_initial_suite->key_size);
    return (retry_keys){quic_key_from_bytes(quic_initial_suite, secret.data, true),
                        quic_key_from_bytes(quic_initial_suite, secret.data, false)};
}

void retry_keys_free(retry_keys *keys) {
    EVP_CIPHER_CTX_free(keys->seal);
    EVP_CIPHER_CTX_free(keys->open);
}

/* What the seal covers without carrying it. */
static buffer bound_facts(const retry_terms *terms) {
    buffer facts = {0};
    buffer_append_vector(&facts, terms->retry_id, 1);
    buffer_append_integer(&facts, address_port(terms->client), 2);
    buffer_append(&facts, address_host_bytes(terms->client));
    return facts;
}

span retry_token_make(const retry_keys *keys, const retry_terms *terms, span original_id,
                      retry_bytes *out) {
    ASSERT(original_id.size <= RETRY_ID_MOST);
    uint8_t *nonce = out->bytes + MARK.size, *content = nonce + QUIC_IV_SIZE;
    memcpy(out->bytes, MARK.data, MARK.size);
    random_secure(nonce, QUIC_IV_SIZE);
    integer_store(content, terms->now_ms, TIME_SIZE);
    memcpy(content + TIME_SIZE, original_id.data, original_id.size);
    span plain = span_make(content, TIME_SIZE + original_id.size);
    buffer facts = bound_facts(terms);
    quic_key_seal(keys->seal, nonce, buffer_span(&facts), plain, content);
    buffer_free(&facts);
    return span_make(out->bytes, MARK.size + QUIC_IV_SIZE + plain.size + QUIC_TAG_SIZE);
}

retry_verdict retry_token_check(const retry_keys *keys, const retry_terms *terms, span token,
                                retry_bytes *out, span *original_id) {
    if (!span_starts_with(token, MARK))
        return RETRY_TOKEN_ABSENT;
    cursor at = cursor_over(span_after(token, MARK.size));
    span nonce = cursor_bytes(&at, QUIC_IV_SIZE);
    if (at.rest.size < TIME_SIZE + QUIC_TAG_SIZE || token.size > RETRY_TOKEN_MOST)
        return RETRY_TOKEN_INVALID;
    buffer facts = bound_facts(terms);
    bool is_genuine = quic_key_open(keys->open, (const uint8_t *)nonce.data, buffer_span(&facts),
                                    at.rest, out->bytes);
    buffer_free(&facts);
    cursor content = cursor_over(span_make(out->bytes, at.rest.size - QUIC_TAG_SIZE));
    uint64_t made_ms = cursor_integer(&content, TIME_SIZE);
    *original_id = content.rest;
    return is_genuine && terms->now_ms <= made_ms + RETRY_TOKEN_LIFETIME_MS ? RETRY_TOKEN_VALID
                                                                            : RETRY_TOKEN_INVALID;
}
