/* AES-128-GCM and AES-256-GCM as OpenSSL calls them: see provider-cipher(7), and EVP_EncryptInit(3)
 * for the parameters. Offer them only once ipsec_mb_load has succeeded. */
#pragma once

#include <openssl/core.h>

extern const OSSL_DISPATCH aes_128_gcm_functions[], aes_256_gcm_functions[];
