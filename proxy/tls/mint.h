/* Makes session IDs and ticket keys' names: random bytes that end in a tag under the farm's secret.
 * The tag only spares the farm look-ups for what it never issued; it grants nothing. A mint belongs
 * to one thread. */
#pragma once

#include "dcache/dcache.h"

#include <openssl/evp.h>

typedef struct mint {
    EVP_MAC_CTX *tagger;
    dcache_secrets secrets; /* its owner sets these */
    uint8_t pool[1024];     /* drawn in bulk: each draw costs OpenSSL a system call */
    size_t pool_left;
} mint;

void mint_init(mint *maker);
void mint_free(mint *maker);

/* At most 64 bytes, with no tag. */
void mint_random(mint *maker, uint8_t *bytes, size_t size);

/* From 16 to 64 bytes. */
void mint_name(mint *maker, uint8_t *name, size_t size);
bool mint_recognises(mint *maker, span name);
