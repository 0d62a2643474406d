/* Generates session IDs and the names of ticket keys: random bytes that end in a tag, a MAC under
 * the farm's secret. The tag lets a node skip the farm look-up for an ID that the farm never
 * issued. A valid tag grants nothing. A generator belongs to one thread. */
#pragma once

#include "dcache/dcache.h"

#include <openssl/evp.h>

typedef struct session_id_generator {
    EVP_MAC_CTX *mac;
    OSSL_LIB_CTX *own_library; /* NULL unless the system's has no SipHash */
    dcache_secrets secrets;    /* its owner sets these */
} session_id_generator;

void session_id_generator_init(session_id_generator *generator);
void session_id_generator_free(session_id_generator *generator);

/* Writes a tagged ID of 16 to 64 bytes. */
void session_id_generate(session_id_generator *generator, uint8_t *name, size_t size);
bool session_id_is_ours(session_id_generator *generator, span name);
