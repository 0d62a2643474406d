/* Small conveniences over OpenSSL. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/fault.h"

#include <openssl/ssl.h>

enum { TLS_DIGEST_SIZE = 32 };

typedef struct tls_digest {
    uint8_t bytes[TLS_DIGEST_SIZE];
} tls_digest;

static inline span tls_digest_span(const tls_digest *digest) {
    return span_make(digest->bytes, sizeof digest->bytes);
}

static inline bool tls_digest_equal(const tls_digest *a, const tls_digest *b) {
    return span_equal(tls_digest_span(a), tls_digest_span(b));
}

/* A context with what both sides of a connection rely on: TLS 1.2 or later, no renegotiation, no
 * idle buffers. */
SSL_CTX *tls_context_create(const SSL_METHOD *method);

/* SHA-256. */
tls_digest tls_digest_of(span bytes);

/* Why OpenSSL last failed on this thread, as static text. Empties its queue of errors. */
const char *tls_library_reason(void);

/* Seconds since 1970; 0 for a time that cannot be read. */
int64_t tls_time_s(const ASN1_TIME *time);

typedef struct tls_name_text {
    char text[160];
} tls_name_text;

/* A subject or issuer, for a message. */
tls_name_text tls_name_format(const X509_NAME *name);

void tls_append_der(buffer *out, const X509 *certificate);
void tls_append_base64(buffer *out, span bytes);

/* Whether OpenSSL, as this system configures it, has the algorithms that the program cannot do
 * without. The rest of the program takes them for granted. */
MUST_USE bool tls_library_check(fault *why);
