/* Compares the provider's results with those of OpenSSL's default provider. `library` has both. */
#pragma once

#include "base/core/fault.h"

#include <openssl/types.h>

/* Messages and TLS 1.2 records, in both directions, and forgeries of each. */
MUST_USE bool self_check_gcm(OSSL_LIB_CTX *library, fault *why);

/* The key derivations of TLS 1.2 and 1.3. */
MUST_USE bool self_check_kdf(OSSL_LIB_CTX *library, fault *why);
