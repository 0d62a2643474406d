#include "communicator/stream.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "communicator/envelope.h"

enum {
    GREETING_SIZE = 1 + 4 + SEAL_SALT_SIZE,
    LENGTH_SIZE = 4,
    FRAME_MAX = LENGTH_SIZE + STREAM_MESSAGE_MAX + SEAL_TAG_SIZE,
    OUTPUT_ENOUGH = 64 * 1024,
};

struct stream {
    bool is_caller, ended, refused, closed;
    int error;
    address peer;
    refusal_log *refusals;
    farm_keys keys; /* wiped after the greeting */
    uint8_t salt[SEAL_SALT_SIZE];
    sealer *sending, *receiving;
    uint64_t sent_count, received_count;
    buffer in, out; /* sealed bytes only */
    buffer opened;
};

static void greeting_send(stream *connection, const farm_key *key) {
    buffer_append_integer(&connection->out, PROTOCOL_VERSION, 1);
    buffer_append_integer(&connection->out, key->id, 4);
    buffer_append(&connection->out, span_make(connection->salt, sizeof connection->salt));
}

stream *stream_create(bool is_caller, const farm_keys *keys, const uint8_t salt[SEAL_SALT_SIZE],
                      const address *peer, refusal_log *refusals) {
    stream *connection = NEW(stream);
    *connection =
        (stream){.is_caller = is_caller, .peer = *peer, .refusals = refusals, .keys = *keys};
    memcpy(connection->salt, salt, sizeof connection->salt);
    if (is_caller)
        greeting_send(connection, &keys->items[0]);
    return connection;
}

void stream_destroy(stream *connection) {
    sealer_destroy(connection->sending);
    sealer_destroy(connection->receiving);
    buffer_free(&connection->in);
    buffer_free(&connection->out);
    buffer_free_secret(&connection->opened);
    memory_free_secret(connection, sizeof *connection);
}

static void refuse(stream *connection, refusal reason, uint64_t now_ms) {
    refusal_note(connection->refusals, reason, "connection", &connection->peer, now_ms);
    connection->refused = true;
}

static void make_ciphers(stream *connection, const farm_key *key, span peer_salt) {
    uint8_t both[2 * SEAL_SALT_SIZE]; /* the caller's first */
    memcpy(both + (connection->is_caller ? 0 : SEAL_SALT_SIZE), connection->salt, SEAL_SALT_SIZE);
    memcpy(both + (connection->is_caller ? SEAL_SALT_SIZE : 0), peer_salt.data, SEAL_SALT_SIZE);
    sealer *calls = sealer_create(key, "tlsfarm stream call 1", span_make(both, sizeof both));
    sealer *answers = sealer_create(key, "tlsfarm stream answer 1", span_make(both, sizeof both));
    connection->sending = connection->is_caller ? calls : answers;
    connection->receiving = connection->is_caller ? answers : calls;
}

static void take_greeting(stream *connection, uint64_t now_ms) {
    cursor at = cursor_over(buffer_span(&connection->in));
    if (cursor_integer(&at, 1) != PROTOCOL_VERSION && !at.failed) {
        refuse(connection, REFUSAL_UNKNOWN_VERSION, now_ms);
        return;
    }
    const farm_key *key = farm_keys_find(&connection->keys, (uint32_t)cursor_integer(&at, 4));
    span peer_salt = cursor_bytes(&at, SEAL_SALT_SIZE);
    if (at.failed)
        return;
    if (!key) {
        refuse(connection, REFUSAL_WRONG_KEY, now_ms);
        return;
    }
    if (!connection->is_caller)
        greeting_send(connection, key);
    make_ciphers(connection, key, peer_salt);
    farm_keys_wipe(&connection->keys);
    buffer_consume(&connection->in, GREETING_SIZE);
}

static bool take_frame(stream *connection, span *message, uint64_t now_ms) {
    cursor at = cursor_over(buffer_span(&connection->in));
    size_t size = (size_t)cursor_integer(&at, LENGTH_SIZE);
    if (size > STREAM_MESSAGE_MAX) {
        refuse(connection, REFUSAL_MALFORMED, now_ms);
        return false;
    }
    span sealed = cursor_bytes(&at, size + SEAL_TAG_SIZE);
    if (at.failed)
        return false;
    if (connection->opened.capacity < size)
        buffer_free_secret(&connection->opened);
    char *room = buffer_reserve(&connection->opened, MAX(size, 1));
    if (!sealer_open(connection->receiving, connection->received_count++, SPAN(""), sealed, room)) {
        refuse(connection, REFUSAL_FORGED, now_ms);
        return false;
    }
    buffer_consume(&connection->in, LENGTH_SIZE + sealed.size);
    *message = span_make(room, size);
    return true;
}

stream_event stream_receive(stream *connection, span *message, uint64_t now_ms) {
    if (!connection->refused && !connection->receiving)
        take_greeting(connection, now_ms);
    if (!connection->refused && connection->receiving && take_frame(connection, message, now_ms))
        return STREAM_MESSAGE;
    return connection->refused || connection->ended ? STREAM_ENDED : STREAM_WAITING;
}

bool stream_is_backed_up(const stream *connection) {
    return !connection->ended && buffer_size(&connection->out) >= OUTPUT_ENOUGH;
}

bool stream_has_room(const stream *connection) {
    return connection->sending && buffer_size(&connection->out) < OUTPUT_ENOUGH;
}

/* Returns where the message goes. */
static char *begin_frame(stream *connection, size_t size) {
    ASSERT(connection->sending && size <= STREAM_MESSAGE_MAX);
    char *frame = buffer_reserve(&connection->out, LENGTH_SIZE + size + SEAL_TAG_SIZE);
    integer_store(frame, size, LENGTH_SIZE);
    return frame + LENGTH_SIZE;
}

static void seal_frame(stream *connection, span message, char *place) {
    sealer_seal(connection->sending, connection->sent_count++, SPAN(""), message, place);
    buffer_commit(&connection->out, LENGTH_SIZE + message.size + SEAL_TAG_SIZE);
}

void stream_send(stream *connection, const ProtobufCMessage *message) {
    char *place = begin_frame(connection, protobuf_c_message_get_packed_size(message));
    seal_frame(connection, span_make(place, protobuf_c_message_pack(message, (uint8_t *)place)),
               place);
}

void stream_send_bytes(stream *connection, span message) {
    seal_frame(connection, message, begin_frame(connection, message.size));
}

const char *stream_end_cause(const stream *connection) {
    if (connection->refused)
        return "what it sent was refused";
    return connection->error ? strerror(connection->error) : "it closed the connection";
}

void stream_close(stream *connection) {
    connection->closed = true;
}

buffer *stream_input(stream *connection) {
    return buffer_size(&connection->in) < FRAME_MAX ? &connection->in : NULL;
}

buffer *stream_output(stream *connection) {
    return &connection->out;
}

void stream_end(stream *connection, int error) {
    connection->ended = true;
    connection->error = error;
}

bool stream_is_closed(const stream *connection) {
    return connection->closed;
}
