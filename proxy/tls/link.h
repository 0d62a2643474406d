/* TLS over a channel. The channel's owner drives it from its task, which also runs when a look-up
 * or an acknowledgement that the link waits for has come. Belongs to the channel's thread.
 *
 * Ciphertext queues in the channel's `out`, whose size is the measure for back-pressure, but only
 * tls_link_flush may send it. The channel must stay at its address, and outlive the link. */
#pragma once

#include "base/channel.h"

/* From tls_link_accept (server.h) or tls_link_connect (client.h). */
typedef struct tls_link tls_link;

/* Sends nothing, and leaves the channel open. Accepts NULL. */
void tls_link_free(tls_link *link);

/* Call until it gives something other than IO_WAIT; the time limit is the caller's. IO_END is a
 * peer that left without a word. After IO_OK the last flight may still be queued, so that it can
 * share a packet with the first reply: it leaves with the next flush, or read that has to wait. */
io_status tls_link_handshake(tls_link *link);

/* Appends plaintext to `into`: at least one byte with IO_OK, and no further record once `most`
 * bytes are reached. IO_END is the peer's close_notify; a stream that just stops is IO_FAILED, and
 * tls_link_was_cut tells it from other failures. */
io_status tls_link_read(tls_link *link, buffer *into, size_t most);
bool tls_link_was_cut(const tls_link *link);

/* Encrypts all of `head` and then `body` into the queue; they share a record. Either may be empty.
 * Never waits. A failure shows in the next flush. */
void tls_link_write(tls_link *link, span head, span body);

/* Queues close_notify. Reading may go on. */
void tls_link_finish(tls_link *link);

/* IO_OK means that the queue is empty. Also waits while the farm has yet to acknowledge a new
 * session, for `ack_wait` at most. */
io_status tls_link_flush(tls_link *link);

/* After IO_FAILED, the cause for a log line. Never NULL; lasts as long as the link. */
const char *tls_link_error(const tls_link *link);
