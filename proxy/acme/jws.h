/* JSON Web Signatures as ACME uses them (RFC 8555 §6.2). Account keys are P-256. No I/O. Each text
 * that is returned lies in `arena`. */
#pragma once

#include "base/core/arena.h"
#include "base/core/buffer.h"

#include <jansson.h>
#include <openssl/evp.h>

/* With no padding (RFC 7515 §2). */
span jws_base64url(memory_arena *arena, span bytes);

/* Whether it has only those characters, and at least one. */
bool jws_is_base64url(const char *text);

/* Also takes padding, and plain base64. Fails on an empty text. */
MUST_USE bool jws_decode_base64url(span text, buffer *out);

/* RFC 8555 §8.1 */
span jws_key_authorization(memory_arena *arena, EVP_PKEY *key, const char *token);

typedef struct jws_header {
    const char *url, *nonce;
    const char *account_url; /* NULL sends the public key in its place */
} jws_header;

/* A request's body. With `payload` NULL it is a POST-as-GET. */
span jws_sign(memory_arena *arena, EVP_PKEY *key, const jws_header *header, const json_t *payload);

/* The `externalAccountBinding` of a request to `url` (RFC 8555 §7.3.4). The caller owns it. */
json_t *jws_bind_account(EVP_PKEY *key, const char *url, const char *key_id, span mac_key);
