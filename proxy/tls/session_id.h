/* Makes session IDs and ticket keys' names: random bytes that end in a tag under the farm's secret.
 * The tag only spares the farm look-ups for what it never issued; it grants nothing. A mint belongs
 * to one thread. */
#pragma once

#include "dcache/dcache.h"

#include <openssl/evp.h>

typedef struct session_id_generator {
    EVP_MAC_CTX *mac;
    dcache_secrets secrets; /* its owner sets these */
    uint8_t random[1024];   /* drawn in bulk: each draw costs OpenSSL a system call */
    size_t random_left;
} session_id_generator;

void session_id_generator_init(session_id_generator *generator);
void session_id_generator_free(session_id_generator *generator);

/* At most 64 bytes, with no tag. */
void session_id_random_bytes(session_id_generator *generator, uint8_t *bytes, size_t size);

/* From 16 to 64 bytes. */
void session_id_generate(session_id_generator *generator, uint8_t *name, size_t size);
bool session_id_is_ours(session_id_generator *generator, span name);
