#include "proxy/peers/connection.h"

#include "base/core/cursor.h"
#include "base/core/random.h"
#include "base/net/socket.h"
#include "communicator/port_sharing.h"
#include "communicator/stream.h"

#include <errno.h>

enum {
    BUSY_HEARTBEAT_MS = 100,
    IDLE_HEARTBEAT_MS = 1000,
    HEADER_SIZE = 1 + 4 + 4,
    MESSAGE_ENOUGH = 16 * 1024, /* no frame is added to a message of this size */
    UNSEALED_ENOUGH = 64 * 1024,
    READ_BYTES = 64 * 1024,
    READS_PER_TURN = 4,
};

_Static_assert(MESSAGE_ENOUGH + HEADER_SIZE + PEER_PAYLOAD_MOST <= STREAM_MESSAGE_MAX,
               "the largest frame fits any message that is not yet full");

static void fail(peer_connection *conn, const char *cause) {
    if (!conn->failure)
        conn->failure = cause;
    task_defer(conn->owner);
}

/* ---- Sending ---- */

size_t peer_connection_begin_frame(peer_connection *conn, peer_frame_type type, uint32_t number) {
    size_t start = buffer_size(&conn->unsealed);
    char *header = buffer_reserve(&conn->unsealed, HEADER_SIZE);
    integer_store(header, type, 1);
    integer_store(header + 1, number, 4);
    buffer_commit(&conn->unsealed, HEADER_SIZE);
    return start;
}

bool peer_connection_end_frame(peer_connection *conn, size_t start) {
    buffer *frames = &conn->unsealed;
    size_t size = buffer_size(frames) - start - HEADER_SIZE;
    if (size > PEER_PAYLOAD_MOST) {
        frames->end = frames->start + start;
        return false;
    }
    integer_store(frames->block + frames->start + start + 1 + 4, size, 4);
    task_defer(conn->owner);
    return true;
}

void peer_connection_send(peer_connection *conn, peer_frame_type type, uint32_t number,
                          span payload) {
    size_t start = peer_connection_begin_frame(conn, type, number);
    buffer_append(&conn->unsealed, payload);
    bool fits = peer_connection_end_frame(conn, start);
    ASSERT(fits);
}

bool peer_connection_has_room(const peer_connection *conn) {
    return buffer_size(&conn->unsealed) < UNSEALED_ENOUGH;
}

static peer_frame take_frame(cursor *at) {
    peer_frame frame = {.type = (peer_frame_type)cursor_integer(at, 1)};
    frame.number = (uint32_t)cursor_integer(at, 4);
    frame.payload = cursor_vector(at, 4);
    return frame;
}

static void seal_message(peer_connection *conn) {
    span frames = buffer_span(&conn->unsealed);
    cursor at = cursor_over(frames);
    while (at.rest.size > 0 && frames.size - at.rest.size < MESSAGE_ENOUGH)
        take_frame(&at);
    stream_send_bytes(conn->sealed, span_first(frames, frames.size - at.rest.size));
    buffer_consume(&conn->unsealed, frames.size - at.rest.size);
}

static bool can_seal(const peer_connection *conn) {
    return buffer_size(&conn->unsealed) > 0 && stream_has_room(conn->sealed);
}

void peer_connection_flush(peer_connection *conn) {
    conn->reads_left = READS_PER_TURN;
    if (conn->failure)
        return;
    io_status status;
    do {
        while (can_seal(conn))
            seal_message(conn);
        buffer *out = stream_output(conn->sealed);
        conn->socket.out = *out;
        status = buffered_socket_flush(&conn->socket);
        *out = conn->socket.out;
        conn->socket.out = (buffer){0};
    } while (status == IO_OK && can_seal(conn));
    buffer_rest(&conn->unsealed);
    if (status == IO_FAILED)
        fail(conn, strerror(conn->socket.error));
}

/* ---- Receiving ---- */

/* Returns whether anything came. */
static bool read_socket(peer_connection *conn) {
    buffer *in = stream_input(conn->sealed);
    if (conn->reads_left == 0)
        task_defer(conn->owner);
    if (conn->reads_left == 0 || !conn->socket.watch.readable) {
        buffer_rest(in);
        return false;
    }
    conn->reads_left--;
    size_t size;
    io_status status =
        buffered_socket_receive(&conn->socket, buffer_reserve(in, READ_BYTES), READ_BYTES, &size);
    buffer_commit(in, size);
    if (status == IO_END || status == IO_FAILED)
        stream_end(conn->sealed, conn->socket.error);
    return status != IO_WAIT;
}

bool peer_connection_receive(peer_connection *conn, peer_frame *frame) {
    while (!conn->failure && conn->unread.size == 0) {
        stream_event event =
            stream_receive(conn->sealed, &conn->unread, loop_now_ms(conn->heartbeat.loop));
        if (event == STREAM_ENDED)
            fail(conn, stream_end_cause(conn->sealed));
        else if (event == STREAM_WAITING && !read_socket(conn))
            return false;
    }
    if (conn->failure)
        return false;
    cursor at = cursor_over(conn->unread);
    *frame = take_frame(&at);
    conn->unread = at.rest;
    conn->silent_ms = 0;
    if (at.failed)
        fail(conn, "it sent a malformed frame");
    return !at.failed;
}

/* ---- Heartbeats ---- */

static void await_heartbeat(peer_connection *conn) {
    conn->heartbeat_ms = conn->is_busy ? BUSY_HEARTBEAT_MS : IDLE_HEARTBEAT_MS;
    timer_set(&conn->heartbeat, conn->heartbeat_ms);
}

static void on_heartbeat(loop_timer *heartbeat) {
    peer_connection *conn = CONTAINER_OF(heartbeat, peer_connection, heartbeat);
    conn->open_ms += conn->heartbeat_ms;
    conn->silent_ms += conn->heartbeat_ms;
    if (conn->key_epoch != peer_directory_key_epoch(conn->directory))
        fail(conn, "the farm key has changed");
    if (buffer_size(&conn->unsealed) == 0)
        peer_connection_send(conn, PEER_FRAME_HEARTBEAT, 0, SPAN(""));
    task_defer(conn->owner);
    await_heartbeat(conn);
}

void peer_connection_set_busy(peer_connection *conn, bool is_busy) {
    conn->is_busy = is_busy;
    if (is_busy && conn->heartbeat_ms != BUSY_HEARTBEAT_MS)
        await_heartbeat(conn);
}

/* ---- Opening and closing ---- */

/* `fd` may be -1, with errno set. Wipes `keys`. */
static void start(peer_connection *conn, int fd, bool is_caller, farm_keys *keys,
                  loop_task *owner) {
    static _Thread_local refusal_log refusals;
    if (fd < 0 || !buffered_socket_open(&conn->socket, fd, owner))
        conn->failure = strerror(errno);
    conn->owner = owner;
    conn->reads_left = READS_PER_TURN;

    uint8_t salt[SEAL_SALT_SIZE], id[8];
    random_from_kernel(salt, sizeof salt);
    conn->sealed = stream_create(is_caller, keys, salt, &conn->at, &refusals);
    farm_keys_wipe(keys);
    integer_store(id, peer_directory_own_id(conn->directory), sizeof id);
    peer_connection_send(conn, PEER_FRAME_HELLO, 0, span_make(id, sizeof id));
    timer_init(&conn->heartbeat, owner->loop, on_heartbeat);
    await_heartbeat(conn);
}

static void prepare(peer_connection *conn, peer_directory *directory, const address *at,
                    farm_keys *keys) {
    *conn = (peer_connection){
        .directory = directory, .key_epoch = peer_directory_key_epoch(directory), .at = *at};
    peer_directory_copy_keys(directory, keys);
}

static void put_mark_first(buffer *out) {
    buffer marked = {0};
    buffer_append_integer(&marked, ROLE_STREAM_MARK, 1);
    buffer_append(&marked, buffer_span(out));
    buffer_free(out);
    *out = marked;
}

void peer_connection_dial(peer_connection *conn, peer_directory *directory, const cache_peer *peer,
                          loop_task *owner) {
    farm_keys keys;
    prepare(conn, directory, &peer->at, &keys);
    if (keys.items[0].id != peer->key_ids[0] && keys.items[0].id != peer->key_ids[1])
        keys.items[0] = keys.items[keys.count - 1];
    keys.count = 1;
    start(conn, socket_connect(&peer->at), true, &keys, owner);
    put_mark_first(stream_output(conn->sealed));
}

void peer_connection_accept(peer_connection *conn, peer_directory *directory, int fd,
                            const address *from, loop_task *owner) {
    farm_keys keys;
    prepare(conn, directory, from, &keys);
    start(conn, fd, false, &keys, owner);
}

void peer_connection_close(peer_connection *conn) {
    if (!conn->sealed)
        return;
    stream_destroy(conn->sealed);
    conn->sealed = NULL;
    buffered_socket_close(&conn->socket);
    buffer_free(&conn->unsealed);
    timer_stop(&conn->heartbeat);
}
