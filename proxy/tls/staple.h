/* An OCSP response, to send along with a certificate (RFC 6066 §8). */
#pragma once

#include "base/tls/credential.h"

/* What a TLS 1.3 extension can carry. */
#define STAPLE_LIMIT (60 * KIB)

/* All zero is none. */
typedef struct staple {
    span response;
    int64_t stale_s; /* clients refuse it from then on, so it is no longer sent */
} staple;

/* Blocks. Fails unless the file is a successful response about the credential's leaf, in DER or
 * base64. */
MUST_USE bool staple_load(staple *loaded, const char *path, const credential *subject, fault *why);
void staple_free(staple *loaded);

/* Gives the connection a copy. False if there is none, or it is stale. */
bool staple_use(const staple *loaded, SSL *connection);
