#include "tests/unit/base/provider/both.h"

#include "base/provider/ipsec_mb.h"
#include "base/provider/provider.h"
#include "tests/unit/unit.h"

#include <openssl/err.h>
#include <openssl/provider.h>

const char *const side_queries[SIDES] = {"provider=tlsfarm", "provider=default"};

static OSSL_PROVIDER *loaded[SIDES];

OSSL_LIB_CTX *both_open(void) {
    OSSL_LIB_CTX *library = OSSL_LIB_CTX_new();
    loaded[THEIRS] = OSSL_PROVIDER_load(library, "default");
    loaded[OURS] = provider_load(library);
    REQUIRE(loaded[OURS] && loaded[THEIRS]);
    return library;
}

void both_close(OSSL_LIB_CTX *library) {
    OSSL_PROVIDER_unload(loaded[OURS]);
    OSSL_PROVIDER_unload(loaded[THEIRS]);
    OSSL_LIB_CTX_free(library);
    ERR_clear_error();
}

bool has_our_gcm(void) {
    fault why;
    if (ipsec_mb_load(&why))
        return true;
    printf("skipped a test of AES-GCM: %s\n", why.text);
    return false;
}

void fill_seeded(random_sequence *sequence, void *bytes, size_t size) {
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)random_next(sequence);
}

span from_hex(const char *hex, uint8_t *room) {
    size_t size = strlen(hex) / 2;
    for (size_t i = 0; i < size; i++)
        room[i] = (uint8_t)(ascii_hex_value(hex[2 * i]) * 16 + ascii_hex_value(hex[2 * i + 1]));
    return span_make(room, size);
}
