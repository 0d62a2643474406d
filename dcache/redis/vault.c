#include "dcache/redis/vault.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/core/secret_buffer.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "communicator/seal.h"
#include "dcache/record_codec.h"

#include <openssl/core_names.h>
#include <openssl/evp.h>

#define VALUE_PURPOSE "redis value"

enum { FORMAT_VERSION = 1, VERSION_SIZE = 12, NAME_HASH_SIZE = 16 };

METRIC_COUNTER(bad_values, METRICS_PROXY, "tlsfarm_redis_bad_values_total",
               "Values from Redis that failed their seal and were ignored.");

struct redis_vault {
    farm_key key;
    EVP_MAC_CTX *namer;
    redis_name prefix;
    char salt[SEAL_SALT_SIZE], reader_salt[SEAL_SALT_SIZE];
    sealer *writer, *reader; /* the reader is for the last salt met */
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

redis_vault *redis_vault_create(const farm_key *key) {
    redis_vault *vault = NEW(redis_vault);
    vault->key = *key;
    vault->namer = namer_create(key);
    snprintf(vault->prefix.text, sizeof vault->prefix.text, "tlsfarm:%08x:", key->id);
    random_secure(vault->salt, sizeof vault->salt);
    vault->writer = sealer_create(key, VALUE_PURPOSE, span_make(vault->salt, sizeof vault->salt));
    return vault;
}

void redis_vault_destroy(redis_vault *vault) {
    EVP_MAC_CTX_free(vault->namer);
    sealer_destroy(vault->writer);
    sealer_destroy(vault->reader);
    buffer_free(&vault->sealed);
    buffer_free_secret(&vault->opened);
    memory_free_secret(vault, sizeof *vault);
}

uint32_t redis_vault_key_id(const redis_vault *vault) {
    return vault->key.id;
}

redis_name redis_vault_name(redis_vault *vault, span key) {
    uint8_t hash[EVP_MAX_MD_SIZE];
    size_t size;
    ASSERT(EVP_MAC_init(vault->namer, NULL, 0, NULL) == 1 &&
           EVP_MAC_update(vault->namer, (const uint8_t *)key.data, key.size) == 1 &&
           EVP_MAC_final(vault->namer, hash, &size, sizeof hash) == 1);

    redis_name name = vault->prefix;
    char *digit = name.text + strlen(name.text);
    for (size_t i = 0; i < NAME_HASH_SIZE; i++) {
        *digit++ = "0123456789abcdef"[hash[i] >> 4];
        *digit++ = "0123456789abcdef"[hash[i] & 15];
    }
    return name;
}

redis_name redis_vault_pattern(const redis_vault *vault) {
    redis_name pattern = vault->prefix;
    pattern.text[strlen(pattern.text)] = '*';
    return pattern;
}

redis_name redis_vault_fixture(const redis_vault *vault, const char *what) {
    redis_name name;
    snprintf(name.text, sizeof name.text, "tlsfarm:{%08x}:%s", vault->key.id, what);
    return name;
}

span redis_vault_seal(redis_vault *vault, const record *item) {
    buffer *out = &vault->sealed;
    buffer_consume(out, buffer_size(out));
    buffer_append_integer(out, item->version.clock, 8);
    buffer_append_integer(out, item->version.writer, 4);
    buffer_append_integer(out, FORMAT_VERSION, 1);
    buffer_append(out, span_make(vault->salt, sizeof vault->salt));
    buffer_append_integer(out, ++vault->last_nonce, 8);
    size_t clear_size = buffer_size(out);

    record_encode(out, item);
    buffer_reserve_secret(out, SEAL_TAG_SIZE);
    span plain = span_after(buffer_span(out), clear_size);
    sealer_seal(vault->writer, vault->last_nonce, span_first(buffer_span(out), clear_size), plain,
                (char *)plain.data);
    buffer_commit(out, SEAL_TAG_SIZE);
    return buffer_span(out);
}

static sealer *reader_for(redis_vault *vault, span salt) {
    if (!vault->reader || memcmp(vault->reader_salt, salt.data, SEAL_SALT_SIZE) != 0) {
        sealer_destroy(vault->reader);
        vault->reader = sealer_create(&vault->key, VALUE_PURPOSE, salt);
        memcpy(vault->reader_salt, salt.data, SEAL_SALT_SIZE);
    }
    return vault->reader;
}

static bool unseal(redis_vault *vault, span value, record *item) {
    cursor at = cursor_over(value);
    cursor_bytes(&at, VERSION_SIZE);
    uint64_t format = cursor_integer(&at, 1);
    span salt = cursor_bytes(&at, SEAL_SALT_SIZE);
    uint64_t nonce = cursor_integer(&at, 8);
    if (at.failed || format != FORMAT_VERSION || at.rest.size < SEAL_TAG_SIZE ||
        at.rest.size > 2 * RECORD_VALUE_MAX)
        return false;

    buffer_free_secret(&vault->opened);
    char *plain = buffer_reserve(&vault->opened, at.rest.size);
    cursor encoded = cursor_over(span_make(plain, at.rest.size - SEAL_TAG_SIZE));
    return sealer_open(reader_for(vault, salt), nonce, span_first(value, value.size - at.rest.size),
                       at.rest, plain) &&
           record_decode(&encoded, item);
}

bool redis_vault_open(redis_vault *vault, span value, record *item) {
    if (unseal(vault, value, item))
        return true;
    metric_add(&bad_values, 1);
    log_limited(LOG_WARNING, "ignoring a value in Redis that is damaged, or is not this farm's");
    return false;
}
