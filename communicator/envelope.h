/* The outside of a datagram: a header in the clear, which is authenticated, then the sealed body.
 *
 *     version (1) | key id (4) | incarnation (16) | lane (1) | counter (7) | body | tag (16)
 *
 * The incarnation is random for each process and salts its key. Lane and counter are the nonce.
 * Version 2 has a key of its own, and adds a hedge (4) after the tag: see sealer_seal_hedged. */
#pragma once

#include "communicator/seal.h"

enum {
    PROTOCOL_VERSION = 1,
    ENVELOPE_HEDGED_VERSION = 2,       /* only for members that have said that they open it */
    DATAGRAM_SIZE_MAX = 1280 - 40 - 8, /* IPv6's least MTU, less its header and UDP's */
    ENVELOPE_HEADER_SIZE = 1 + 4 + SEAL_SALT_SIZE + 8,
    ENVELOPE_BODY_MAX = DATAGRAM_SIZE_MAX - ENVELOPE_HEADER_SIZE - SEAL_TAG_SIZE,
};

/* Datagrams for the whole farm and for one member are counted apart: they take different ways, and
 * either may overtake the other by far. */
typedef enum lane { LANE_GROUP, LANE_DIRECT, LANE_COUNT } lane;

typedef struct incarnation {
    uint8_t bytes[SEAL_SALT_SIZE];
} incarnation;

typedef struct envelope {
    uint32_t key_id;
    incarnation sender;
    lane way;
    uint64_t counter; /* from 1 */
    bool is_hedged;   /* its body is then at most ENVELOPE_BODY_MAX - SEAL_HEDGE_SIZE */
} envelope;

/* Reads the header of a datagram of either version. Nothing in it can be trusted yet. */
MUST_USE bool envelope_read(span datagram, envelope *header);

/* One sender's ciphers, made when first needed. All zero is empty. */
typedef struct envelope_ciphers {
    struct {
        uint32_t key_id;
        bool is_hedged;
        sealer *cipher;
    } items[2 * FARM_KEYS_MAX];
} envelope_ciphers;

void envelope_ciphers_clear(envelope_ciphers *ciphers);

/* `datagram` holds the body at ENVELOPE_HEADER_SIZE; it is sealed in place. Returns the whole. */
span envelope_seal(envelope_ciphers *ciphers, const farm_key *key, const envelope *header,
                   char datagram[DATAGRAM_SIZE_MAX], size_t body_size);

/* For a datagram that envelope_read accepted. `body` points into `room`. */
MUST_USE bool envelope_open(envelope_ciphers *ciphers, const farm_key *key, const envelope *header,
                            span datagram, char room[ENVELOPE_BODY_MAX], span *body);

enum { REPLAY_WINDOW_BITS = 2048 };

/* Which counters of one lane have been seen (as in RFC 4303 §3.4.3). All zero has seen none. */
typedef struct replay_window {
    uint64_t highest;
    uint64_t seen[REPLAY_WINDOW_BITS / 64];
} replay_window;

/* False for a counter that was accepted before, or is too old to tell. */
MUST_USE bool replay_window_accept(replay_window *window, uint64_t counter);
