#include "base/provider/gcm.h"

#include "base/core/cursor.h"
#include "base/core/random.h"

#include <openssl/rand.h>

enum {
    EXPLICIT_IV_SIZE = EVP_GCM_TLS_EXPLICIT_IV_LEN,
    RECORD_LENGTH_AT = EVP_AEAD_TLS1_AAD_LEN - 2,
};

#define LONGEST_TEXT ((UINT64_C(1) << 36) - 32) /* NIST SP 800-38D §5.2.1.1 */

gcm_context *gcm_create(size_t key_size) {
    gcm_context *self = OPENSSL_zalloc(sizeof *self);
    if (self) {
        self->key.size = key_size;
        self->iv_size = GCM_USUAL_IV_SIZE;
    }
    return self;
}

gcm_context *gcm_copy(const gcm_context *original) {
    gcm_context *self = OPENSSL_memdup(original, sizeof *original);
    if (!self)
        return NULL;
    self->key.slot = NULL;
    if (original->long_aad) {
        self->long_aad = OPENSSL_memdup(original->long_aad, original->aad_size);
        if (!self->long_aad) {
            gcm_destroy(self);
            return NULL;
        }
    }
    return self;
}

static uint8_t *aad_of(gcm_context *self) {
    return self->long_aad ? self->long_aad : self->short_aad;
}

static void drop_aad(gcm_context *self) {
    if (self->long_aad)
        OPENSSL_clear_free(self->long_aad, self->aad_size);
    self->long_aad = NULL;
    self->aad_size = 0;
}

void gcm_destroy(gcm_context *self) {
    if (!self)
        return;
    key_cache_wipe(&self->key);
    drop_aad(self);
    OPENSSL_clear_free(self, sizeof *self);
}

static void begin_message(gcm_context *self) {
    drop_aad(self);
    self->phase = GCM_TAKES_AAD;
    self->text_size = 0;
    self->has_own_tag = self->is_iv_issued = false;
}

static bool is_iv_size(size_t size) {
    return size > 0 && size <= GCM_LONGEST_IV;
}

bool gcm_init(gcm_context *self, bool encrypts, span key, span iv) {
    if ((key.data && key.size != self->key.size) || (iv.data && !is_iv_size(iv.size)))
        return false;
    if (self->phase == GCM_TAKES_TEXT && (key.data || encrypts != self->encrypts))
        self->phase = GCM_IV_SPENT;
    self->encrypts = encrypts;
    if (key.data) {
        key_cache_wipe(&self->key);
        memcpy(self->key.bytes, key.data, key.size);
        self->has_key = true;
        self->records_sealed = 0;
    }
    if (iv.data) {
        memcpy(self->iv, iv.data, iv.size);
        self->iv_size = iv.size;
        begin_message(self);
    }
    return true;
}

bool gcm_set_iv_size(gcm_context *self, size_t size) {
    if (!is_iv_size(size))
        return false;
    if (size != self->iv_size && self->phase != GCM_NO_IV) {
        self->phase = GCM_IV_SPENT;
        self->has_fixed_iv = false;
    }
    self->iv_size = size;
    return true;
}

bool gcm_expect_tag(gcm_context *self, span tag) {
    if (self->encrypts || !tag.data || tag.size == 0 || tag.size > GCM_TAG_SIZE)
        return false;
    memcpy(self->tag, tag.data, tag.size);
    self->expected_tag_size = tag.size;
    self->has_own_tag = false;
    return true;
}

/* As in OpenSSL, a caller that encrypts without an IV gets a random one (SP 800-38D §8.2.2). */
static bool is_in_message(gcm_context *self) {
    if (self->phase == GCM_NO_IV && self->encrypts && self->iv_size >= GCM_USUAL_IV_SIZE &&
        RAND_bytes(self->iv, (int)self->iv_size) == 1)
        begin_message(self);
    return self->has_key && (self->phase == GCM_TAKES_AAD || self->phase == GCM_TAKES_TEXT);
}

bool gcm_add_aad(gcm_context *self, span aad) {
    if (!is_in_message(self) || self->phase != GCM_TAKES_AAD)
        return false;
    size_t size = self->aad_size + aad.size;
    if (size > sizeof self->short_aad) {
        uint8_t *grown = OPENSSL_realloc(self->long_aad, size);
        if (!grown)
            return false;
        if (!self->long_aad)
            memcpy(grown, self->short_aad, self->aad_size);
        self->long_aad = grown;
    }
    memcpy(aad_of(self) + self->aad_size, aad.data, aad.size);
    self->aad_size = size;
    return true;
}

/* Ends the AAD, if that has not happened. Release the key afterwards. */
static const ipsec_mb_key *acquire_key_for_text(gcm_context *self) {
    const ipsec_mb_key *key = key_cache_acquire(&self->key);
    if (self->phase == GCM_TAKES_AAD) {
        ipsec_mb_start(key, &self->message, span_make(self->iv, self->iv_size),
                       span_make(aad_of(self), self->aad_size));
        drop_aad(self);
        self->phase = GCM_TAKES_TEXT;
    }
    return key;
}

bool gcm_add_text(gcm_context *self, span in, uint8_t *out) {
    if (!is_in_message(self) || in.size > LONGEST_TEXT - self->text_size)
        return false;
    self->text_size += in.size;
    ipsec_mb_update(acquire_key_for_text(self), &self->message, self->encrypts, in, out);
    key_cache_release(&self->key);
    return true;
}

bool gcm_finish(gcm_context *self) {
    size_t expected_size = self->expected_tag_size;
    if (!is_in_message(self) || (!self->encrypts && expected_size == 0))
        return false;
    uint8_t tag[GCM_TAG_SIZE];
    ipsec_mb_finish(acquire_key_for_text(self), &self->message, self->encrypts, tag);
    key_cache_release(&self->key);
    self->phase = GCM_IV_SPENT;
    self->expected_tag_size = 0;
    self->has_own_tag = self->encrypts;

    if (self->encrypts)
        memcpy(self->tag, tag, sizeof tag);
    bool is_good = self->encrypts || CRYPTO_memcmp(tag, self->tag, expected_size) == 0;
    explicit_bzero(tag, sizeof tag);
    return is_good;
}

bool gcm_set_fixed_iv(gcm_context *self, span fixed) {
    if (!fixed.data || self->iv_size < GCM_USUAL_IV_SIZE)
        return false;
    if (fixed.size == SIZE_MAX)
        fixed.size = self->iv_size;
    else if (fixed.size < EVP_GCM_TLS_FIXED_IV_LEN || fixed.size > self->iv_size - EXPLICIT_IV_SIZE)
        return false;
    if (self->encrypts && fixed.size < self->iv_size)
        random_from_kernel(self->iv + fixed.size, self->iv_size - fixed.size);
    memcpy(self->iv, fixed.data, fixed.size);
    self->has_fixed_iv = true;
    begin_message(self);
    return true;
}

static bool has_explicit_iv_of(const gcm_context *self, size_t size) {
    return self->has_key && self->has_fixed_iv && self->iv_size >= GCM_USUAL_IV_SIZE && size > 0 &&
           size <= self->iv_size;
}

bool gcm_generate_explicit_iv(gcm_context *self, uint8_t *out, size_t size) {
    if (!has_explicit_iv_of(self, size))
        return false;
    /* The IV must stay in place until the AAD has ended, so it is counted up before a message, if
     * an earlier one has had it. */
    if (self->is_iv_issued || self->phase != GCM_TAKES_AAD) {
        uint8_t *counter = self->iv + self->iv_size - EXPLICIT_IV_SIZE;
        cursor last = cursor_over(span_make(counter, EXPLICIT_IV_SIZE));
        integer_store(counter, cursor_integer(&last, EXPLICIT_IV_SIZE) + 1, EXPLICIT_IV_SIZE);
    }
    memcpy(out, self->iv + self->iv_size - size, size);
    begin_message(self);
    self->is_iv_issued = true;
    return true;
}

bool gcm_accept_explicit_iv(gcm_context *self, span explicit_iv) {
    if (self->encrypts || !explicit_iv.data || !has_explicit_iv_of(self, explicit_iv.size))
        return false;
    memcpy(self->iv + self->iv_size - explicit_iv.size, explicit_iv.data, explicit_iv.size);
    begin_message(self);
    return true;
}

bool gcm_expect_record(gcm_context *self, span aad) {
    if (!aad.data || aad.size != sizeof self->record_aad)
        return false;
    /* libssl's length counts the explicit IV, and the tag of a record that it has received. What is
     * authenticated is the length of the text alone (RFC 5246 §6.2.3.3). */
    cursor length = cursor_over(span_after(aad, RECORD_LENGTH_AT));
    uint64_t size = cursor_integer(&length, 2);
    uint64_t overhead = self->encrypts ? EXPLICIT_IV_SIZE : EXPLICIT_IV_SIZE + GCM_TAG_SIZE;
    if (size < overhead)
        return false;
    memcpy(self->record_aad, aad.data, RECORD_LENGTH_AT);
    integer_store(self->record_aad + RECORD_LENGTH_AT, size - overhead, 2);
    self->awaits_record = true;
    return true;
}

static bool transform_text(gcm_context *self, uint8_t *text, size_t size) {
    return gcm_add_aad(self, span_make(self->record_aad, sizeof self->record_aad)) &&
           gcm_add_text(self, span_make(text, size), text) && gcm_finish(self);
}

static bool seal_record(gcm_context *self, uint8_t *record, size_t text_size) {
    uint8_t *text = record + EXPLICIT_IV_SIZE;
    if (self->records_sealed == UINT64_MAX) /* the counter would soon repeat (SP 800-38D §8) */
        return false;
    self->records_sealed++;
    if (!gcm_generate_explicit_iv(self, record, EXPLICIT_IV_SIZE) ||
        !transform_text(self, text, text_size))
        return false;
    memcpy(text + text_size, self->tag, GCM_TAG_SIZE);
    return true;
}

static bool open_record(gcm_context *self, uint8_t *record, size_t text_size) {
    uint8_t *text = record + EXPLICIT_IV_SIZE;
    if (gcm_accept_explicit_iv(self, span_make(record, EXPLICIT_IV_SIZE)) &&
        gcm_expect_tag(self, span_make(text + text_size, GCM_TAG_SIZE)) &&
        transform_text(self, text, text_size))
        return true;
    explicit_bzero(text, text_size);
    return false;
}

bool gcm_transform_record(gcm_context *self, uint8_t *record, size_t size, size_t *result_size) {
    bool was_announced = self->awaits_record;
    self->awaits_record = false;
    if (!was_announced || size < EXPLICIT_IV_SIZE + GCM_TAG_SIZE)
        return false;
    size_t text_size = size - EXPLICIT_IV_SIZE - GCM_TAG_SIZE;
    *result_size = self->encrypts ? size : text_size;
    return self->encrypts ? seal_record(self, record, text_size)
                          : open_record(self, record, text_size);
}
