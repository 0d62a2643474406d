/* The `proxy.acme` section of a config. */
#pragma once

#include "base/config/config.h"

typedef enum acme_challenge { ACME_TLS_ALPN_01, ACME_HTTP_01, ACME_DNS_01 } acme_challenge;
typedef enum acme_key_type { ACME_KEY_ECDSA, ACME_KEY_RSA } acme_key_type;

enum { ACME_CHALLENGE_COUNT = 3, ACME_KEY_TYPE_COUNT = 2 };

/* Each ends with NULL. */
extern const char *const acme_challenge_names[], *const acme_key_type_names[];

#define ACME_DEFAULT_DIRECTORY "https://acme-v02.api.letsencrypt.org/directory"

typedef struct acme_options {
    bool accept_terms;
    const char *email, *directory, *ca_file, *path, *profile;
    const char *eab_key_id, *eab_key_file;
    ARRAY_OF(acme_challenge) challenges;
    ARRAY_OF(acme_key_type) key_types;
    const char *dns_program;
    uint64_t dns_timeout_ms, retry_ms, concurrency;
} acme_options;

extern const option_table acme_option_table;

/* Where a directory's terms of service can be read, for a message. */
const char *acme_terms_place(const char *directory);
