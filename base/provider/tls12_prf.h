/* TLS 1.2's key derivation (RFC 5246 §5) as OpenSSL calls it: see provider-kdf(7) and
 * EVP_KDF-TLS1_PRF(7). It lacks the MD5 and SHA-1 of older versions, which cannot be turned on. */
#pragma once

#include <openssl/core.h>

extern const OSSL_DISPATCH tls12_prf_functions[];
