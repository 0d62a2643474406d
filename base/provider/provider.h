/* An OpenSSL provider with faster versions of AES-GCM and of TLS's key derivation. Once it is
 * started, whatever asks OpenSSL's default library context for these gets them from here. */
#pragma once

#include "base/core/fault.h"

#include <openssl/types.h>

typedef struct provider_part {
    bool is_used;
    fault why_not;
} provider_part;

typedef struct provider_report {
    provider_part aes_gcm;
    provider_part key_derivation; /* of TLS 1.2 and 1.3 alike */
} provider_report;

/* Only the first call counts. It must come before there are other threads, and before any SSL_CTX
 * that should gain, since those choose their ciphers when they are made. What cannot be used is
 * left to OpenSSL. */
void provider_start(bool is_wanted);

/* Any thread, after the start. */
const provider_report *provider_status(void);

/* Adds the provider to `library` without preferring it, and with no checks. AES-GCM is in it if
 * ipsec-mb is loaded. NULL if OpenSSL refuses. */
OSSL_PROVIDER *provider_load(OSSL_LIB_CTX *library);
