/* A QUIC client that seals whatever frames it is given, so that a fuzzer's input gets behind the
 * encryption. It also stands in for the worker's QUIC endpoint, so no socket is involved. It reads
 * only as much of the server's packets as the handshake and its acknowledgements need. */
#pragma once

#include "base/net/address.h"
#include "proxy/tls/quic_handshake.h"

typedef struct quic_client quic_client;

/* One at a time. `listener` is as the config has it. */
quic_client *quic_client_create(const address *listener);
void quic_client_free(quic_client *self);

/* Transport parameters to send besides the usual ones. `more` must outlive the handshake. */
void quic_client_add_parameters(quic_client *self, span more);

/* Sends what TLS has to say next: first the hello, and after the server's answer Finished. */
void quic_client_advance(quic_client *self);

/* Does nothing if the client has no keys for that level. */
void quic_client_send(quic_client *self, quic_level level, span frames);

/* As it is, or behind a short header's first byte and the server's connection ID. */
void quic_client_send_datagram(quic_client *self, span bytes, bool is_addressed);

/* Sends a STREAM frame with the next bytes of stream `id`, which is below 64. */
void quic_client_write(quic_client *self, uint8_t id, span bytes, bool is_last);

/* Acknowledges the newest packet from the server, and up to `older` before it. */
void quic_client_acknowledge(quic_client *self, uint8_t older);

void quic_client_move(quic_client *self, uint16_t port);
void quic_client_update_keys(quic_client *self);

/* Whether the server has sent a packet under its final keys. */
bool quic_client_is_connected(const quic_client *self);
