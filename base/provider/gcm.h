/* The state behind one EVP_CIPHER_CTX of AES-GCM: the order of a message's steps, and TLS 1.2's
 * records. The arithmetic is ipsec-mb's. Used by one thread at a time. A step that is out of order
 * returns false. */
#pragma once

#include "base/provider/key_cache.h"

#include <openssl/evp.h>

enum { GCM_USUAL_IV_SIZE = 12, GCM_LONGEST_IV = 128 /* as in OpenSSL */ };

typedef enum gcm_phase {
    GCM_NO_IV,
    GCM_TAKES_AAD,
    GCM_TAKES_TEXT,
    GCM_IV_SPENT, /* nothing more until there is a new IV */
} gcm_phase;

typedef struct gcm_context {
    cached_key key;
    gcm_phase phase;
    bool has_key, encrypts;
    bool has_fixed_iv;  /* the IV is a fixed part and a counter (RFC 5288 §3) */
    bool is_iv_issued;  /* gcm_generate_explicit_iv has given out the counter's present value */
    bool awaits_record; /* `record_aad` is set, and the next update is a whole TLS 1.2 record */
    bool has_own_tag;   /* `tag` is that of the message just encrypted */
    size_t iv_size;
    size_t expected_tag_size; /* above 0 if `tag` is what the message being decrypted must have */
    uint64_t text_size;
    uint64_t records_sealed; /* under this key */
    ipsec_mb_message message;
    uint8_t tag[GCM_TAG_SIZE];

    /* EVP gives the AAD in pieces and ipsec-mb takes it whole, so it waits here for the text. */
    size_t aad_size;
    uint8_t *long_aad; /* NULL while it fits in `short_aad` */
    uint8_t short_aad[48];

    uint8_t record_aad[EVP_AEAD_TLS1_AAD_LEN];
    uint8_t iv[GCM_LONGEST_IV];
} gcm_context;

/* `key_size` is 16 or 32. The first two return NULL for want of memory. */
gcm_context *gcm_create(size_t key_size);
gcm_context *gcm_copy(const gcm_context *original);
void gcm_destroy(gcm_context *self);

/* A key or IV whose `data` is NULL stays as it was. */
MUST_USE bool gcm_init(gcm_context *self, bool encrypts, span key, span iv);
MUST_USE bool gcm_set_iv_size(gcm_context *self, size_t size);
MUST_USE bool gcm_expect_tag(gcm_context *self, span tag);

MUST_USE bool gcm_add_aad(gcm_context *self, span aad);
MUST_USE bool gcm_add_text(gcm_context *self, span in, uint8_t *out);

/* When decrypting, false unless the tag is the expected one. */
MUST_USE bool gcm_finish(gcm_context *self);

/* Sets the start of the IV; when encrypting, the rest starts at random. A size of SIZE_MAX stands
 * for the whole IV. */
MUST_USE bool gcm_set_fixed_iv(gcm_context *self, span fixed);

/* Each begins a message under the fixed IV. The first counts the IV up and writes out its last
 * `size` bytes; the second takes them from the sender. */
MUST_USE bool gcm_generate_explicit_iv(gcm_context *self, uint8_t *out, size_t size);
MUST_USE bool gcm_accept_explicit_iv(gcm_context *self, span explicit_iv);

/* Announces a TLS 1.2 record by its sequence number and header. */
MUST_USE bool gcm_expect_record(gcm_context *self, span aad);

/* Seals or opens that record in place: 8 bytes of explicit IV, the text and the tag. `result_size`
 * is that of the whole when sealing, and of the text when opening. Forged text is wiped. */
MUST_USE bool gcm_transform_record(gcm_context *self, uint8_t *record, size_t size,
                                   size_t *result_size);
