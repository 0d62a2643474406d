#include "base/quic/stateless_reset.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/quic/packet.h"

#include <openssl/crypto.h>
#include <openssl/hmac.h>

enum { SCOPE_MOST = 32, RESET_LEAST = 5 + QUIC_RESET_TOKEN_SIZE };

bool quic_reset_key_equal(const quic_reset_key *a, const quic_reset_key *b) {
    return CRYPTO_memcmp(a->secret, b->secret, sizeof a->secret) == 0;
}

void quic_reset_token(const quic_reset_key *key, span scope, span id,
                      uint8_t token[QUIC_RESET_TOKEN_SIZE]) {
    ASSERT(scope.size <= SCOPE_MOST && id.size <= QUIC_ID_MOST);
    uint8_t message[1 + SCOPE_MOST + QUIC_ID_MOST] = {(uint8_t)scope.size}, mac[EVP_MAX_MD_SIZE];
    memcpy(mempcpy(message + 1, scope.data, scope.size), id.data, id.size);
    memory_checked(HMAC(EVP_sha256(), key->secret, sizeof key->secret, message,
                        1 + scope.size + id.size, mac, NULL));
    memcpy(token, mac, QUIC_RESET_TOKEN_SIZE);
}

span quic_reset_write(quic_reset *reset, const uint8_t token[QUIC_RESET_TOKEN_SIZE],
                      size_t trigger_size) {
    if (trigger_size <= RESET_LEAST)
        return SPAN("");
    size_t size = MIN(trigger_size - 1, sizeof reset->bytes);
    size_t random_size = size - QUIC_RESET_TOKEN_SIZE;
    random_secure(reset->bytes, random_size);
    reset->bytes[0] = 0x40 | (reset->bytes[0] & 0x3f); /* it must pass for a short header */
    memcpy(reset->bytes + random_size, token, QUIC_RESET_TOKEN_SIZE);
    return span_make(reset->bytes, size);
}

bool quic_reset_budget_take(quic_reset_budget *budget, uint64_t now_ms) {
    if (budget->second != now_ms / 1000)
        *budget = (quic_reset_budget){now_ms / 1000, 0};
    return budget->spent++ < QUIC_RESETS_PER_SECOND;
}
