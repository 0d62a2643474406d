/* Our provider beside OpenSSL's default one, for tests that compare them. */
#pragma once

#include "base/core/random.h"
#include "base/core/span.h"

#include <openssl/types.h>

enum { OURS, THEIRS, SIDES };

/* The property query that picks each. */
extern const char *const side_queries[SIDES];

/* A library context with both. Unload with both_close. */
OSSL_LIB_CTX *both_open(void);
void both_close(OSSL_LIB_CTX *library);

/* False, with a note, where ipsec-mb or VAES is missing. */
bool has_our_gcm(void);

void fill_seeded(random_sequence *sequence, void *bytes, size_t size);

/* Decodes into `room`. */
span from_hex(const char *hex, uint8_t *room);
