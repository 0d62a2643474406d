/* The farm's shared secret and its file: one key a line, as 64 hex digits or in base64. A second
 * line lets a running farm change key. Values of these types may be copied and read by any thread;
 * wipe each copy. */
#pragma once

#include "base/core/fault.h"
#include "base/core/span.h"

enum { FARM_KEY_SIZE = 32, FARM_KEYS_MAX = 2 };

typedef struct farm_key {
    uint8_t secret[FARM_KEY_SIZE];
    uint32_t id; /* no secret, and never 0: tells a reader which key sealed something */
} farm_key;

/* Every key opens; the first is the one to seal with. */
typedef struct farm_keys {
    farm_key items[FARM_KEYS_MAX];
    size_t count;
} farm_keys;

/* Blocks. Refuses a file that other users can read, and a key that is short or all zero. */
MUST_USE bool farm_keys_read(const char *path, farm_keys *keys, fault *why);

/* Writes a new random key with mode 0600. Never overwrites. */
MUST_USE bool farm_key_create_file(const char *path, fault *why);

void farm_key_from_secret(farm_key *key, const uint8_t secret[FARM_KEY_SIZE]);

/* NULL if no key has this id. */
const farm_key *farm_keys_find(const farm_keys *keys, uint32_t id);
void farm_keys_wipe(farm_keys *keys);

/* HKDF-SHA256 (RFC 5869). Each use has a `purpose` of its own; `salt` may be empty. */
void farm_key_derive(const farm_key *key, const char *purpose, span salt, void *out, size_t size);
