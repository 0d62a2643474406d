/* Joins one connection's TLS handshake and packet keys to ngtcp2, and shows each packet that it
 * decrypts to the frame guard. Belongs to that connection. */
#pragma once

#include "proxy/http3/frame_guard.h"
#include "proxy/http3/library.h"
#include "proxy/tls/quic_server.h"

typedef struct quic_protection {
    /* Set by the owner, which also frees them. */
    ngtcp2_conn *conn;
    tls_connection *tls;
    const event_loop *loop;
    bool is_on_new_path; /* of the datagram that ngtcp2 is reading */

    /* For the owner to read. */
    uint64_t packets_opened;
    uint64_t error;        /* QUIC's code for why a call failed; 0 if none has */
    guard_verdict verdict; /* if the guard was why */

    const quic_suite *suite;
    frame_guard guard;
    buffer ticket; /* until the farm has its session */
    bool is_complete;
} quic_protection;

/* Fills in the callbacks that this module serves. The connection's `user_data` must point to its
 * quic_protection. A client sets `conn` alone, and replaces `recv_crypto_data` to run a
 * quic_handshake of its own. */
void protection_set_callbacks(ngtcp2_callbacks *callbacks);

quic_level protection_level(ngtcp2_encryption_level level);

/* For tls_quic_accept. */
quic_handshake_sink protection_sink(quic_protection *self);

/* Does what may have waited for the farm: goes on with the handshake, or releases the ticket. Not
 * from inside ngtcp2. */
MUST_USE bool protection_resume(quic_protection *self);

void protection_free(quic_protection *self);

/* Packets that need no connection, in answer to the Initial packet with `header`. Each returns a
 * view of `into`, which is empty if that was too small. */
span protection_write_retry(uint8_t *into, size_t room, const ngtcp2_pkt_hd *header,
                            const ngtcp2_cid *our_id, span token);
span protection_write_refusal(uint8_t *into, size_t room, const ngtcp2_pkt_hd *header,
                              uint64_t error);
