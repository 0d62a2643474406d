#include "communicator/envelope.h"

#include "base/core/cursor.h"

enum { COUNTER_SIZE = 7 };

static size_t trailer_size(const envelope *header) {
    return SEAL_TAG_SIZE + (header->is_hedged ? SEAL_HEDGE_SIZE : 0);
}

bool envelope_read(span datagram, envelope *header) {
    header->is_hedged = datagram.size > 0 && datagram.data[0] == ENVELOPE_HEDGED_VERSION;
    if (datagram.size < ENVELOPE_HEADER_SIZE + trailer_size(header) ||
        datagram.size > DATAGRAM_SIZE_MAX)
        return false;
    cursor at = cursor_over(span_after(datagram, 1));
    header->key_id = (uint32_t)cursor_integer(&at, 4);
    memcpy(header->sender.bytes, cursor_bytes(&at, SEAL_SALT_SIZE).data, SEAL_SALT_SIZE);
    uint64_t way = cursor_integer(&at, 1);
    header->way = way == LANE_GROUP ? LANE_GROUP : LANE_DIRECT;
    header->counter = cursor_integer(&at, COUNTER_SIZE);
    return way < LANE_COUNT;
}

static void write_header(const envelope *header, char *out) {
    out[0] = header->is_hedged ? ENVELOPE_HEDGED_VERSION : PROTOCOL_VERSION;
    integer_store(out + 1, header->key_id, 4);
    memcpy(out + 5, header->sender.bytes, SEAL_SALT_SIZE);
    out[5 + SEAL_SALT_SIZE] = (char)header->way;
    integer_store(out + 6 + SEAL_SALT_SIZE, header->counter, COUNTER_SIZE);
}

static uint64_t nonce_of(const envelope *header) {
    return (uint64_t)header->way << (8 * COUNTER_SIZE) | header->counter;
}

static sealer *cipher_for(envelope_ciphers *ciphers, const farm_key *key, const envelope *header) {
    for (size_t i = 0; i < COUNT_OF(ciphers->items); i++) {
        if (!ciphers->items[i].cipher) {
            ciphers->items[i].key_id = key->id;
            ciphers->items[i].is_hedged = header->is_hedged;
            ciphers->items[i].cipher =
                sealer_create(key, header->is_hedged ? "tlsfarm datagram 2" : "tlsfarm datagram 1",
                              span_make(header->sender.bytes, SEAL_SALT_SIZE));
        }
        if (ciphers->items[i].key_id == key->id && ciphers->items[i].is_hedged == header->is_hedged)
            return ciphers->items[i].cipher;
    }
    assertion_fail("the ciphers are cleared when the keys change", __FILE__, __LINE__);
}

void envelope_ciphers_clear(envelope_ciphers *ciphers) {
    for (size_t i = 0; i < COUNT_OF(ciphers->items); i++)
        sealer_destroy(ciphers->items[i].cipher);
    *ciphers = (envelope_ciphers){0};
}

span envelope_seal(envelope_ciphers *ciphers, const farm_key *key, const envelope *header,
                   char datagram[DATAGRAM_SIZE_MAX], size_t body_size) {
    size_t size = ENVELOPE_HEADER_SIZE + body_size + trailer_size(header);
    ASSERT(size <= DATAGRAM_SIZE_MAX && header->counter >> (8 * COUNTER_SIZE) == 0);
    char *body = datagram + ENVELOPE_HEADER_SIZE;
    write_header(header, datagram);
    (header->is_hedged ? sealer_seal_hedged : sealer_seal)(
        cipher_for(ciphers, key, header), nonce_of(header),
        span_make(datagram, ENVELOPE_HEADER_SIZE), span_make(body, body_size), body);
    return span_make(datagram, size);
}

bool envelope_open(envelope_ciphers *ciphers, const farm_key *key, const envelope *header,
                   span datagram, char room[ENVELOPE_BODY_MAX], span *body) {
    span sealed = span_after(datagram, ENVELOPE_HEADER_SIZE);
    *body = span_make(room, sealed.size - trailer_size(header));
    return (header->is_hedged ? sealer_open_hedged : sealer_open)(
        cipher_for(ciphers, key, header), nonce_of(header),
        span_first(datagram, ENVELOPE_HEADER_SIZE), sealed, room);
}

bool replay_window_accept(replay_window *window, uint64_t counter) {
    /* The words form a ring, of which one is being reused (RFC 6479). */
    const uint64_t words = COUNT_OF(window->seen), word = counter / 64, top = window->highest / 64;
    if (word + words <= top)
        return false;
    for (uint64_t fresh = top + 1; fresh <= MIN(word, top + words); fresh++)
        window->seen[fresh % words] = 0;
    window->highest = MAX(window->highest, counter);

    uint64_t bit = (uint64_t)1 << counter % 64, *seen = &window->seen[word % words];
    bool is_new = !(*seen & bit);
    *seen |= bit;
    return is_new;
}
