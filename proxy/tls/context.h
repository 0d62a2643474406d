/* OpenSSL contexts with this product's versions, ciphers and groups. */
#pragma once

#include "base/config/config.h"
#include "proxy/tls/options.h"

#include <openssl/ssl.h>

/* With what both sides of a connection rely on: TLS 1.2 or later, no renegotiation, no idle
 * buffers. */
SSL_CTX *context_create(const SSL_METHOD *method);

/* Applies `proxy.tls` to a server's context, reporting faults to `file`. */
MUST_USE bool context_configure(SSL_CTX *context, config *file, const tls_options *options);
