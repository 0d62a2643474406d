/* Takes the place of ipsec_mb.c in a build without the library. Loading fails, so the rest is never
 * called. */
#include "base/provider/ipsec_mb.h"

bool ipsec_mb_load(fault *why) {
    return fault_set(why, "this program was built without ipsec-mb");
}

bool ipsec_mb_is_loaded(void) {
    return false;
}

void ipsec_mb_expand(ipsec_mb_key *expanded, span key) {
    (void)expanded, (void)key;
    ASSERT(false);
}

void ipsec_mb_start(const ipsec_mb_key *key, ipsec_mb_message *message, span iv, span aad) {
    (void)key, (void)message, (void)iv, (void)aad;
    ASSERT(false);
}

void ipsec_mb_update(const ipsec_mb_key *key, ipsec_mb_message *message, bool encrypts, span in,
                     uint8_t *out) {
    (void)key, (void)message, (void)encrypts, (void)in, (void)out;
    ASSERT(false);
}

void ipsec_mb_finish(const ipsec_mb_key *key, ipsec_mb_message *message, bool encrypts,
                     uint8_t tag[GCM_TAG_SIZE]) {
    (void)key, (void)message, (void)encrypts, (void)tag;
    ASSERT(false);
}
