#include "proxy/tls/ticket_key.h"

#include "proxy/tls/record_key.h"

enum { FORMAT = 1, VALUE_SIZE = 1 + 2 * TICKET_SECRET_SIZE, HOUR_MS = 3600 * 1000 };

ticket_key_terms ticket_key_terms_for(const tls_session_options *options) {
    uint64_t rotation_ms = options->ticket_rotation_ms;
    if (rotation_ms == 0)
        rotation_ms = MIN(options->lifetime_ms / 2, HOUR_MS);
    uint64_t sealing_ms = rotation_ms + MIN(rotation_ms, 60 * 1000);
    return (ticket_key_terms){rotation_ms, sealing_ms, sealing_ms + options->lifetime_ms};
}

static record_key place_of(const ticket_key *key) {
    return record_key_make(TABLE_TICKET_KEYS, span_make(key->name, sizeof key->name));
}

dcache_result ticket_key_publish(const ticket_key *key, dcache_client *records, uint64_t record_ms,
                                 dcache_wait *wait) {
    uint8_t value[VALUE_SIZE] = {FORMAT};
    memcpy(value + 1, key->cipher_secret, TICKET_SECRET_SIZE);
    memcpy(value + 1 + TICKET_SECRET_SIZE, key->mac_secret, TICKET_SECRET_SIZE);
    record_key place = place_of(key);
    dcache_result result = dcache_add(records, record_key_span(&place),
                                      span_make(value, sizeof value), record_ms, wait);
    explicit_bzero(value, sizeof value);
    return result;
}

bool ticket_key_fetch(ticket_key *key, dcache *farm) {
    record_key place = place_of(key);
    buffer found = {0};
    bool is_held = dcache_get(farm, record_key_span(&place), &found);
    span value = buffer_span(&found);
    bool is_good = is_held && value.size == VALUE_SIZE && value.data[0] == FORMAT;
    if (is_good) {
        memcpy(key->cipher_secret, value.data + 1, TICKET_SECRET_SIZE);
        memcpy(key->mac_secret, value.data + 1 + TICKET_SECRET_SIZE, TICKET_SECRET_SIZE);
    }
    buffer_free_secret(&found);
    return is_good;
}
