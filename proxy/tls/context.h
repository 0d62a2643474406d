/* OpenSSL contexts with this product's versions, ciphers and groups. */
#pragma once

#include "base/config/config.h"
#include "proxy/tls/options.h"

#include <openssl/ssl.h>

/* Applies `proxy.tls` to a server's context, reporting faults to `file`. */
MUST_USE bool context_configure(SSL_CTX *context, config *file, const tls_options *options);
