/* AES-GCM from Intel's ipsec-mb, which is loaded at run time. A build that lacks the library's
 * header has without_ipsec_mb.c in place of ipsec_mb.c. */
#pragma once

#include "base/core/fault.h"
#include "base/core/span.h"

#include <stdalign.h>

enum { GCM_TAG_SIZE = 16 };

/* Room for the library's own structures. Both are secret, and may be copied. */
typedef struct ipsec_mb_key {
    alignas(64) uint8_t expanded[1264];
    size_t size; /* of the AES key */
} ipsec_mb_key;

typedef struct ipsec_mb_message {
    uint64_t state[11];
} ipsec_mb_message;

/* Fails unless the library is there and will use VAES on this CPU. Not thread-safe. Once it has
 * succeeded, any thread may call the rest. */
MUST_USE bool ipsec_mb_load(fault *why);
bool ipsec_mb_is_loaded(void);

/* `key` has 16 or 32 bytes. */
void ipsec_mb_expand(ipsec_mb_key *expanded, span key);

void ipsec_mb_start(const ipsec_mb_key *key, ipsec_mb_message *message, span iv, span aad);

/* `out` may be where `in` is. */
void ipsec_mb_update(const ipsec_mb_key *key, ipsec_mb_message *message, bool encrypts, span in,
                     uint8_t *out);

void ipsec_mb_finish(const ipsec_mb_key *key, ipsec_mb_message *message, bool encrypts,
                     uint8_t tag[GCM_TAG_SIZE]);
