/* TLS 1.3's key derivation (RFC 8446 §7.1) as OpenSSL calls it: see provider-kdf(7) and
 * EVP_KDF-TLS13_KDF(7). The hashes are OpenSSL's. Its own version looks up the hash and HMAC by
 * name, several times in each of a handshake's twenty or so calls; this one does so once. */
#pragma once

#include "base/core/fault.h"

#include <openssl/core.h>

/* Finds the hashes. Call it before the functions are offered. Not thread-safe. */
MUST_USE bool tls13_kdf_prepare(fault *why);

extern const OSSL_DISPATCH tls13_kdf_functions[];
