/* Authenticated encryption (AES-256-GCM) under a key derived from the farm key. A sealer is used by
 * one thread at a time.
 *
 * No nonce may repeat under one salt. So a writer draws a random salt for each life of its counter
 * (a process, a file, a connection), and stores it in the clear beside the key's id. */
#pragma once

#include "communicator/farm_key.h"

enum { SEAL_SALT_SIZE = 16, SEAL_TAG_SIZE = 16, SEAL_HEDGE_SIZE = 4 };

typedef struct sealer sealer;

/* Costs a few microseconds. Keeps no reference to its arguments. */
sealer *sealer_create(const farm_key *key, const char *purpose, span salt);

/* Accepts NULL. */
void sealer_destroy(sealer *cipher);

/* Writes `plain.size + SEAL_TAG_SIZE` bytes to `out`, which may be `plain.data`. `clear` is
 * authenticated, but neither hidden nor written. */
void sealer_seal(sealer *cipher, uint64_t nonce, span clear, span plain, void *out);

/* Writes `sealed.size - SEAL_TAG_SIZE` bytes to `out`, which may be `sealed.data`. False if
 * anything was altered or sealed under another key; `out` is then worthless. */
MUST_USE bool sealer_open(sealer *cipher, uint64_t nonce, span clear, span sealed, void *out);

/* The same two, for a counter that may repeat after all, as it does in a copy of a running process.
 * The nonce then begins with a MAC of the message, which is written after the tag and takes
 * SEAL_HEDGE_SIZE more bytes. Two messages with one counter share a nonce once in 2^32 times. */
void sealer_seal_hedged(sealer *cipher, uint64_t nonce, span clear, span plain, void *out);
MUST_USE bool sealer_open_hedged(sealer *cipher, uint64_t nonce, span clear, span sealed,
                                 void *out);
