/* Sealed messages over a byte stream. No I/O: a driver moves the bytes. Each side first sends
 *
 *     version (1) | key id (4) | salt (16)
 *
 * and then frames of `length (4) | sealed message`. Each direction's key comes from both salts, so
 * a recorded stream is useless against a new connection.
 *
 * The driver owns a stream, and destroys it once its user has closed it. One thread. */
#pragma once

#include "base/core/buffer.h"
#include "communicator/refusal.h"
#include "communicator/seal.h"

#include <protobuf-c/protobuf-c.h>

enum { STREAM_MESSAGE_MAX = 128 * 1024 };

typedef struct stream stream;

/* The side that calls picks the key, so it passes just that one. `salt` is random. `refusals` must
 * outlive the stream. */
stream *stream_create(bool is_caller, const farm_keys *keys, const uint8_t salt[SEAL_SALT_SIZE],
                      const address *peer, refusal_log *refusals);
void stream_destroy(stream *connection);

/* For the user. */

typedef enum stream_event {
    STREAM_WAITING,
    STREAM_MESSAGE,
    STREAM_ENDED, /* by the peer, by the network, or because what came was refused */
} stream_event;

/* `message` lasts until the next call, or until the driver next runs. */
stream_event stream_receive(stream *connection, span *message, uint64_t now_ms);

/* False until stream_receive has seen the other side's greeting, and while enough waits unsent. */
bool stream_has_room(const stream *connection);

/* Whether it is the latter. */
bool stream_is_backed_up(const stream *connection);

/* Either needs the greeting. A user bounds the queue by waiting for stream_has_room. */
void stream_send(stream *connection, const ProtobufCMessage *message);
void stream_send_bytes(stream *connection, span message);

/* Why it ended, for the log. */
const char *stream_end_cause(const stream *connection);

/* What waits unsent is dropped. The user must not touch the stream again. */
void stream_close(stream *connection);

/* For the driver. */

/* NULL while enough has been received that the user has not yet taken. */
buffer *stream_input(stream *connection);
buffer *stream_output(stream *connection);

/* The connection is over: `error` is an errno, or 0 if the peer closed it. */
void stream_end(stream *connection, int error);
bool stream_is_closed(const stream *connection);
