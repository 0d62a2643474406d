/* Connection IDs that name the proxy, process and worker that hold the connection. As in the
 * QUIC-LB draft, an ID is one plain octet, which tells the key and the length, and one AES block.
 * Without the key, nobody can tell that two IDs belong together. No I/O. */
#pragma once

#include "base/core/span.h"

#include <openssl/types.h>

enum { QUIC_ID_SIZE = 17, QUIC_ID_KEY_SIZE = 16 };

/* A proxy has two keys. It tells balancers only the one for connections that they relay. */
typedef enum quic_id_kind { QUIC_ID_DIRECT, QUIC_ID_RELAYED, QUIC_ID_KINDS } quic_id_kind;

typedef struct quic_id_key {
    uint32_t proxy; /* a random number, by which a decrypted ID is known to be under this key */
    uint8_t secret[QUIC_ID_KEY_SIZE];
} quic_id_key;

typedef struct quic_id_owner {
    uint16_t generation; /* of the process: each upgrade adds one */
    uint16_t worker;
} quic_id_owner;

/* A key, ready for use by one thread. */
typedef struct quic_id_codec {
    quic_id_kind kind;
    uint32_t proxy;
    EVP_CIPHER_CTX *encrypt, *decrypt;
} quic_id_codec;

bool quic_id_key_equal(const quic_id_key *a, const quic_id_key *b);

void quic_id_codec_init(quic_id_codec *codec, quic_id_kind kind, const quic_id_key *key);
void quic_id_codec_free(quic_id_codec *codec);

/* Each ID has 64 random bits, so even one who knows the key cannot foresee it. */
void quic_id_encode(quic_id_codec *codec, quic_id_owner owner, uint8_t id[QUIC_ID_SIZE]);

/* Whether `id` has the length and first octet of this kind. */
bool quic_id_has_form(span id, quic_id_kind kind);

/* False unless `id` was made with this codec's key. */
MUST_USE bool quic_id_decode(quic_id_codec *codec, span id, quic_id_owner *owner);
