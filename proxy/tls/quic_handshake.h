/* Runs OpenSSL's handshake for QUIC (RFC 9001 §4), which takes TLS's messages and secrets but not
 * its records. OpenSSL 3.0 has no interface for that. So secrets are taken from the key log, and
 * outgoing messages from the message callback; incoming ones are wrapped as the records that
 * OpenSSL expects. Early data cannot be had this way. Belongs to one thread. */
#pragma once

#include "base/net/buffered_socket.h"
#include "proxy/tls/quic_keys.h"

#include <openssl/ssl.h>

enum {
    QUIC_PARAMETERS_EXTENSION = 0x39,
    /* All that a peer may send in one handshake: two hellos and the longest chain. */
    QUIC_HANDSHAKE_MOST_BYTES = 96 * 1024,
};

typedef enum quic_level { QUIC_INITIAL, QUIC_HANDSHAKE, QUIC_APPLICATION } quic_level;

/* The transport. These are called from inside quic_handshake_run; a `false` fails the handshake. */
typedef struct quic_handshake_sink {
    bool (*take_secret)(void *context, quic_level level, bool is_ours, const quic_secret *secret);
    void (*send)(void *context, quic_level level, span message);

    /* The transport parameters. The peer's come twice after a HelloRetryRequest. Ours are written
     * to `into`, and their size returned; 0 is a failure. */
    bool (*take_parameters)(void *context, span encoded);
    size_t (*write_parameters)(void *context, uint8_t *into, size_t room);
    void *context;
} quic_handshake_sink;

typedef struct quic_handshake quic_handshake;

/* Makes a context, of a server or a client, fit for QUIC alone. False if it has no cipher suite
 * that QUIC can use. */
MUST_USE bool quic_handshake_prepare(SSL_CTX *context);

/* `ssl` is new, from such a context. Free the handshake first, and then `ssl`. */
quic_handshake *quic_handshake_create(SSL *ssl, const quic_handshake_sink *sink);
void quic_handshake_free(quic_handshake *self);

/* The next bytes of the peer's CRYPTO frames. A fault shows in the next run. */
void quic_handshake_take(quic_handshake *self, quic_level level, span bytes);

/* IO_WAIT: for the peer, or for a hello callback that has paused. After IO_FAILED, OpenSSL's queue
 * of errors may say why. */
io_status quic_handshake_run(quic_handshake *self);

/* After IO_FAILED: the alert that the peer is to be told of. */
uint8_t quic_handshake_alert(const quic_handshake *self);
