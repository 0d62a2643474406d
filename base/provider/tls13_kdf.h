/* TLS 1.3's key derivation (RFC 8446 §7.1) as OpenSSL calls it: see provider-kdf(7) and
 * EVP_KDF-TLS13_KDF(7). OpenSSL's own version looks up the hash and HMAC by name, several times in
 * each of a handshake's twenty or so calls. */
#pragma once

#include <openssl/core.h>

extern const OSSL_DISPATCH tls13_kdf_functions[];
