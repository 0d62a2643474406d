#include "dcache/redis/sealing.h"

#include "base/core/memory.h"
#include "base/core/secret_buffer.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "communicator/seal.h"
#include "dcache/records/record_codec.h"

#include <openssl/core_names.h>
#include <openssl/evp.h>

#define VALUE_PURPOSE "redis value"

enum { FORMAT_VERSION = 1, VERSION_SIZE = 12, NAME_HASH_SIZE = 16, NONCE_SIZE = 8 };

METRIC_COUNTER(bad_values, METRICS_PROXY, "tlsfarm_redis_bad_values_total",
               "Values from Redis that failed their seal and were ignored.");

struct redis_sealing {
    farm_key key;
    EVP_MAC_CTX *namer, *salter;
    redis_name prefix;
    sealer *reader;
    char reader_salt[SEAL_SALT_SIZE]; /* that the reader was made for */
    buffer sealed, opened;
};

static EVP_MAC_CTX *keyed_hash_create(const farm_key *key, const char *purpose) {
    uint8_t secret[FARM_KEY_SIZE];
    farm_key_derive(key, purpose, SPAN(""), secret, sizeof secret);
    EVP_MAC *hmac = memory_checked(EVP_MAC_fetch(NULL, "HMAC", NULL));
    EVP_MAC_CTX *hash = memory_checked(EVP_MAC_CTX_new(hmac));
    EVP_MAC_free(hmac);
    OSSL_PARAM digest[] = {OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 0),
                           OSSL_PARAM_construct_end()};
    ASSERT(EVP_MAC_init(hash, secret, sizeof secret, digest) == 1);
    explicit_bzero(secret, sizeof secret);
    return hash;
}

static void keyed_hash(EVP_MAC_CTX *hash, span bytes, uint8_t digest[EVP_MAX_MD_SIZE]) {
    size_t size;
    ASSERT(EVP_MAC_init(hash, NULL, 0, NULL) == 1 &&
           EVP_MAC_update(hash, (const uint8_t *)bytes.data, bytes.size) == 1 &&
           EVP_MAC_final(hash, digest, &size, EVP_MAX_MD_SIZE) == 1);
}

redis_sealing *redis_sealing_create(const farm_key *key) {
    redis_sealing *sealing = NEW(redis_sealing);
    sealing->key = *key;
    sealing->namer = keyed_hash_create(key, "redis name");
    sealing->salter = keyed_hash_create(key, "redis salt");
    snprintf(sealing->prefix.text, sizeof sealing->prefix.text, "tlsfarm:%08x:", key->id);
    return sealing;
}

void redis_sealing_destroy(redis_sealing *sealing) {
    EVP_MAC_CTX_free(sealing->namer);
    EVP_MAC_CTX_free(sealing->salter);
    sealer_destroy(sealing->reader);
    buffer_free(&sealing->sealed);
    buffer_free_secret(&sealing->opened);
    memory_free_secret(sealing, sizeof *sealing);
}

uint32_t redis_sealing_key_id(const redis_sealing *sealing) {
    return sealing->key.id;
}

redis_name redis_sealing_name(redis_sealing *sealing, span key) {
    uint8_t hash[EVP_MAX_MD_SIZE];
    keyed_hash(sealing->namer, key, hash);

    redis_name name = sealing->prefix;
    char *digit = name.text + strlen(name.text);
    for (size_t i = 0; i < NAME_HASH_SIZE; i++) {
        *digit++ = "0123456789abcdef"[hash[i] >> 4];
        *digit++ = "0123456789abcdef"[hash[i] & 15];
    }
    return name;
}

redis_name redis_sealing_pattern(const redis_sealing *sealing) {
    redis_name pattern = sealing->prefix;
    pattern.text[strlen(pattern.text)] = '*';
    return pattern;
}

redis_name redis_sealing_structure_name(const redis_sealing *sealing, const char *what) {
    redis_name name;
    snprintf(name.text, sizeof name.text, "tlsfarm:{%08x}:%s", sealing->key.id, what);
    return name;
}

span redis_sealing_seal(redis_sealing *sealing, const record *item) {
    buffer plain = {0};
    record_encode(&plain, item);
    uint8_t hash[EVP_MAX_MD_SIZE];
    keyed_hash(sealing->salter, buffer_span(&plain), hash);
    cursor drawn = cursor_over(span_make(hash, SEAL_SALT_SIZE + NONCE_SIZE));
    span salt = cursor_bytes(&drawn, SEAL_SALT_SIZE);
    uint64_t nonce = cursor_integer(&drawn, NONCE_SIZE);

    buffer *out = &sealing->sealed;
    buffer_consume(out, buffer_size(out));
    buffer_append_integer(out, item->version.clock, 8);
    buffer_append_integer(out, item->version.writer, 4);
    buffer_append_integer(out, FORMAT_VERSION, 1);
    buffer_append(out, salt);
    buffer_append_integer(out, nonce, NONCE_SIZE);

    size_t sealed_size = buffer_size(&plain) + SEAL_TAG_SIZE;
    char *sealed = buffer_reserve(out, sealed_size);
    sealer *cipher = sealer_create(&sealing->key, VALUE_PURPOSE, salt);
    sealer_seal(cipher, nonce, buffer_span(out), buffer_span(&plain), sealed);
    buffer_commit(out, sealed_size);
    sealer_destroy(cipher);
    buffer_free_secret(&plain);
    return buffer_span(out);
}

static sealer *reader_for(redis_sealing *sealing, span salt) {
    if (!sealing->reader || memcmp(sealing->reader_salt, salt.data, SEAL_SALT_SIZE) != 0) {
        sealer_destroy(sealing->reader);
        sealing->reader = sealer_create(&sealing->key, VALUE_PURPOSE, salt);
        memcpy(sealing->reader_salt, salt.data, SEAL_SALT_SIZE);
    }
    return sealing->reader;
}

static bool unseal(redis_sealing *sealing, span value, record *item) {
    cursor at = cursor_over(value);
    cursor_bytes(&at, VERSION_SIZE);
    uint64_t format = cursor_integer(&at, 1);
    span salt = cursor_bytes(&at, SEAL_SALT_SIZE);
    uint64_t nonce = cursor_integer(&at, NONCE_SIZE);
    if (at.failed || format != FORMAT_VERSION || at.rest.size < SEAL_TAG_SIZE ||
        at.rest.size > 2 * RECORD_VALUE_MAX)
        return false;

    buffer_free_secret(&sealing->opened);
    char *plain = buffer_reserve(&sealing->opened, at.rest.size);
    cursor encoded = cursor_over(span_make(plain, at.rest.size - SEAL_TAG_SIZE));
    return sealer_open(reader_for(sealing, salt), nonce,
                       span_first(value, value.size - at.rest.size), at.rest, plain) &&
           record_decode(&encoded, item);
}

bool redis_sealing_open(redis_sealing *sealing, span value, record *item) {
    if (unseal(sealing, value, item))
        return true;
    metric_add(&bad_values, 1);
    log_limited(LOG_WARNING, "ignoring a value in Redis that is damaged, or is not this farm's");
    return false;
}
