/* A sealed TCP connection between two proxies, which carries many requests at once. Each sealed
 * message (see communicator/stream.h) holds whole frames:
 *
 *     type (1)  number of the request (4)  length (4)  payload
 *
 * The frames of one turn of the loop share a message and a write. Each side also sends heartbeats,
 * so that a frozen peer can be told from a slow origin. Belongs to one worker. */
#pragma once

#include "base/net/buffered_socket.h"
#include "proxy/peers/directory.h"

/* These numbers are on the wire. */
typedef enum peer_frame_type {
    PEER_FRAME_HEARTBEAT = 0,
    PEER_FRAME_HELLO = 1,   /* each side's first: its id (8) */
    PEER_FRAME_REQUEST = 2, /* see wire.h, as for the next two */
    PEER_FRAME_HEAD = 3,
    PEER_FRAME_END = 4,
    PEER_FRAME_DATA = 5,
    PEER_FRAME_CREDIT = 6, /* how many more bytes of the body may be sent (4) */
    PEER_FRAME_RESET = 7,  /* either side gives the request up */
    PEER_FRAME_PING = 8,   /* the asked side sends it back, behind all that it has queued */
} peer_frame_type;

enum {
    PEER_PAYLOAD_MOST = 96 * 1024,
    PEER_DATA_MOST = 32 * 1024,
    PEER_WINDOW_BYTES = 256 * 1024, /* of a body that may be sent before any credit */
};

typedef struct peer_frame {
    peer_frame_type type;
    uint32_t number;
    span payload;
} peer_frame;

/* Lies inside its owner, whose task runs when there may be something to do, and at each heartbeat.
 * The task receives until there is no frame left, and then flushes. */
typedef struct peer_connection {
    loop_task *owner;
    peer_directory *directory;
    uint64_t key_epoch;
    address at;
    buffered_socket socket; /* its own queues stay empty: the stream has them */
    struct stream *sealed;  /* NULL while it is closed */
    buffer unsealed;        /* frames */
    span unread;            /* frames of the last message */
    unsigned reads_left;    /* in this turn */

    loop_timer heartbeat;
    uint64_t heartbeat_ms;
    bool is_busy;

    /* These go by heartbeats, and so leave out time in which this process stood still. */
    uint64_t open_ms;
    uint64_t silent_ms; /* since the last frame */

    const char *failure; /* NULL, or why it has ended */
} peer_connection;

/* If either fails, `failure` is set. Close the connection even then. */
void peer_connection_dial(peer_connection *conn, peer_directory *directory, const cache_peer *peer,
                          loop_task *owner);
void peer_connection_accept(peer_connection *conn, peer_directory *directory, int fd,
                            const address *from, loop_task *owner);

/* Does nothing the second time. */
void peer_connection_close(peer_connection *conn);

/* False if there is none now, or `failure` is set. The payload lasts until the next call. */
bool peer_connection_receive(peer_connection *conn, peer_frame *frame);

void peer_connection_send(peer_connection *conn, peer_frame_type type, uint32_t number,
                          span payload);

/* The same for a payload that the caller appends to `unsealed`, between these two calls. The second
 * takes what the first returned. It drops a payload over PEER_PAYLOAD_MOST, and then fails. */
size_t peer_connection_begin_frame(peer_connection *conn, peer_frame_type type, uint32_t number);
bool peer_connection_end_frame(peer_connection *conn, size_t start);

/* False while enough waits to be sent. */
bool peer_connection_has_room(const peer_connection *conn);

void peer_connection_flush(peer_connection *conn);

/* Heartbeats come every 100 ms while requests are under way, and otherwise every second. */
void peer_connection_set_busy(peer_connection *conn, bool is_busy);
