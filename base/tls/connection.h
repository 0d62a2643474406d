/* TLS over a socket. The socket's owner drives it from its task, which also runs when a look-up
 * or an acknowledgement that the connection waits for has come. Belongs to the socket's thread.
 *
 * Ciphertext queues in the socket's `out`, whose size is the measure for back-pressure, but only
 * tls_connection_flush may send it. The socket must stay at its address, and outlive the
 * connection. */
#pragma once

#include "base/net/buffered_socket.h"

/* From tls_connection_accept (proxy/tls/server.h) or tls_connection_connect (client.h). */
typedef struct tls_connection tls_connection;

/* Sends nothing, and leaves the socket open. Accepts NULL. */
void tls_connection_free(tls_connection *tls);

/* Call until it gives something other than IO_WAIT; the time limit is the caller's. IO_END means
 * that the peer closed without sending a byte. After IO_OK the last handshake messages may still be
 * queued, so that they can share a packet with the first reply. They are sent by the next flush, or
 * by the next read that has to wait. */
io_status tls_connection_handshake(tls_connection *tls);

/* After the handshake: the protocol that ALPN chose, or empty. Lasts as long as the connection. */
span tls_connection_protocol(const tls_connection *tls);

/* Appends plaintext to `into`: at least one byte with IO_OK, and no further record once `most`
 * bytes are reached. IO_END is the peer's close_notify; a stream that just stops is IO_FAILED, and
 * tls_connection_was_cut tells it from other failures. */
io_status tls_connection_read(tls_connection *tls, buffer *into, size_t most);
bool tls_connection_was_cut(const tls_connection *tls);

/* Encrypts all of `head` and then `body` into the queue; they share a record. Either may be empty.
 * Never waits. A failure shows in the next flush. */
void tls_connection_write(tls_connection *tls, span head, span body);

/* Queues close_notify. Reading may go on. */
void tls_connection_finish(tls_connection *tls);

/* IO_OK means that the queue is empty. Also waits while the farm has yet to acknowledge a new
 * session, for `ack_wait` at most. */
io_status tls_connection_flush(tls_connection *tls);

/* After IO_FAILED, the cause for a log line. Never NULL; lasts as long as the connection. */
const char *tls_connection_error(const tls_connection *tls);
