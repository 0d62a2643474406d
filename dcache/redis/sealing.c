#include "dcache/redis/sealing.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/core/secret_buffer.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "communicator/seal.h"
#include "dcache/records/record_codec.h"

#include <openssl/core_names.h>
#include <openssl/evp.h>

#define VALUE_PURPOSE "redis value"

enum { FORMAT_VERSION = 1, VERSION_SIZE = 12, NAME_HASH_SIZE = 16 };

METRIC_COUNTER(bad_values, METRICS_PROXY, "tlsfarm_redis_bad_values_total",
               "Values from Redis that failed their seal and were ignored.");

struct redis_sealing {
    farm_key key;
    EVP_MAC_CTX *namer;
    redis_name prefix;
    char salt[SEAL_SALT_SIZE], reader_salt[SEAL_SALT_SIZE];
    sealer *writer, *reader; /* the salt that the reader was made for */
    uint64_t last_nonce;
    buffer sealed, opened;
};

static EVP_MAC_CTX *namer_create(const farm_key *key) {
    uint8_t secret[FARM_KEY_SIZE];
    farm_key_derive(key, "redis name", SPAN(""), secret, sizeof secret);
    EVP_MAC *hmac = memory_checked(EVP_MAC_fetch(NULL, "HMAC", NULL));
    EVP_MAC_CTX *namer = memory_checked(EVP_MAC_CTX_new(hmac));
    EVP_MAC_free(hmac);
    OSSL_PARAM digest[] = {OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 0),
                           OSSL_PARAM_construct_end()};
    ASSERT(EVP_MAC_init(namer, secret, sizeof secret, digest) == 1);
    explicit_bzero(secret, sizeof secret);
    return namer;
}

redis_sealing *redis_sealing_create(const farm_key *key) {
    redis_sealing *sealing = NEW(redis_sealing);
    sealing->key = *key;
    sealing->namer = namer_create(key);
    snprintf(sealing->prefix.text, sizeof sealing->prefix.text, "tlsfarm:%08x:", key->id);
    random_secure(sealing->salt, sizeof sealing->salt);
    sealing->writer =
        sealer_create(key, VALUE_PURPOSE, span_make(sealing->salt, sizeof sealing->salt));
    return sealing;
}

void redis_sealing_destroy(redis_sealing *sealing) {
    EVP_MAC_CTX_free(sealing->namer);
    sealer_destroy(sealing->writer);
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
    size_t size;
    ASSERT(EVP_MAC_init(sealing->namer, NULL, 0, NULL) == 1 &&
           EVP_MAC_update(sealing->namer, (const uint8_t *)key.data, key.size) == 1 &&
           EVP_MAC_final(sealing->namer, hash, &size, sizeof hash) == 1);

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
    buffer *out = &sealing->sealed;
    buffer_consume(out, buffer_size(out));
    buffer_append_integer(out, item->version.clock, 8);
    buffer_append_integer(out, item->version.writer, 4);
    buffer_append_integer(out, FORMAT_VERSION, 1);
    buffer_append(out, span_make(sealing->salt, sizeof sealing->salt));
    buffer_append_integer(out, ++sealing->last_nonce, 8);
    size_t clear_size = buffer_size(out);

    record_encode(out, item);
    buffer_reserve_secret(out, SEAL_TAG_SIZE);
    span plain = span_after(buffer_span(out), clear_size);
    sealer_seal(sealing->writer, sealing->last_nonce, span_first(buffer_span(out), clear_size),
                plain, (char *)plain.data);
    buffer_commit(out, SEAL_TAG_SIZE);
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
    uint64_t nonce = cursor_integer(&at, 8);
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
