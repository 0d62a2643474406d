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

static void greet(stream *link, const farm_key *key) {
    buffer_append_integer(&link->out, PROTOCOL_VERSION, 1);
    buffer_append_integer(&link->out, key->id, 4);
    buffer_append(&link->out, span_make(link->salt, sizeof link->salt));
}

stream *stream_create(bool is_caller, const farm_keys *keys, const uint8_t salt[SEAL_SALT_SIZE],
                      const address *peer, refusal_log *refusals) {
    stream *link = NEW(stream);
    *link = (stream){.is_caller = is_caller, .peer = *peer, .refusals = refusals, .keys = *keys};
    memcpy(link->salt, salt, sizeof link->salt);
    if (is_caller)
        greet(link, &keys->items[0]);
    return link;
}

void stream_destroy(stream *link) {
    sealer_destroy(link->sending);
    sealer_destroy(link->receiving);
    buffer_free(&link->in);
    buffer_free(&link->out);
    buffer_free_secret(&link->opened);
    memory_free_secret(link, sizeof *link);
}

static void refuse(stream *link, refusal reason, uint64_t now_ms) {
    refusal_note(link->refusals, reason, "connection", &link->peer, now_ms);
    link->refused = true;
}

static void make_ciphers(stream *link, const farm_key *key, span peer_salt) {
    uint8_t both[2 * SEAL_SALT_SIZE]; /* the caller's first */
    memcpy(both + (link->is_caller ? 0 : SEAL_SALT_SIZE), link->salt, SEAL_SALT_SIZE);
    memcpy(both + (link->is_caller ? SEAL_SALT_SIZE : 0), peer_salt.data, SEAL_SALT_SIZE);
    sealer *calls = sealer_create(key, "tlsfarm stream call 1", span_make(both, sizeof both));
    sealer *answers = sealer_create(key, "tlsfarm stream answer 1", span_make(both, sizeof both));
    link->sending = link->is_caller ? calls : answers;
    link->receiving = link->is_caller ? answers : calls;
}

static void take_greeting(stream *link, uint64_t now_ms) {
    cursor at = cursor_over(buffer_span(&link->in));
    if (cursor_integer(&at, 1) != PROTOCOL_VERSION && !at.failed) {
        refuse(link, REFUSAL_UNKNOWN_VERSION, now_ms);
        return;
    }
    const farm_key *key = farm_keys_find(&link->keys, (uint32_t)cursor_integer(&at, 4));
    span peer_salt = cursor_bytes(&at, SEAL_SALT_SIZE);
    if (at.failed)
        return;
    if (!key) {
        refuse(link, REFUSAL_WRONG_KEY, now_ms);
        return;
    }
    if (!link->is_caller)
        greet(link, key);
    make_ciphers(link, key, peer_salt);
    farm_keys_wipe(&link->keys);
    buffer_consume(&link->in, GREETING_SIZE);
}

static bool take_frame(stream *link, span *message, uint64_t now_ms) {
    cursor at = cursor_over(buffer_span(&link->in));
    size_t size = (size_t)cursor_integer(&at, LENGTH_SIZE);
    if (size > STREAM_MESSAGE_MAX) {
        refuse(link, REFUSAL_MALFORMED, now_ms);
        return false;
    }
    span sealed = cursor_bytes(&at, size + SEAL_TAG_SIZE);
    if (at.failed)
        return false;
    if (link->opened.capacity < size)
        buffer_free_secret(&link->opened);
    char *room = buffer_reserve(&link->opened, MAX(size, 1));
    if (!sealer_open(link->receiving, link->received_count++, SPAN(""), sealed, room)) {
        refuse(link, REFUSAL_FORGED, now_ms);
        return false;
    }
    buffer_consume(&link->in, LENGTH_SIZE + sealed.size);
    *message = span_make(room, size);
    return true;
}

stream_event stream_receive(stream *link, span *message, uint64_t now_ms) {
    if (!link->refused && !link->receiving)
        take_greeting(link, now_ms);
    if (!link->refused && link->receiving && take_frame(link, message, now_ms))
        return STREAM_MESSAGE;
    return link->refused || link->ended ? STREAM_ENDED : STREAM_WAITING;
}

bool stream_is_backed_up(const stream *link) {
    return !link->ended && buffer_size(&link->out) >= OUTPUT_ENOUGH;
}

bool stream_has_room(const stream *link) {
    return link->sending && buffer_size(&link->out) < OUTPUT_ENOUGH;
}

/* Returns where the message goes. */
static char *begin_frame(stream *link, size_t size) {
    ASSERT(link->sending && size <= STREAM_MESSAGE_MAX);
    char *frame = buffer_reserve(&link->out, LENGTH_SIZE + size + SEAL_TAG_SIZE);
    integer_store(frame, size, LENGTH_SIZE);
    return frame + LENGTH_SIZE;
}

static void seal_frame(stream *link, span message, char *place) {
    sealer_seal(link->sending, link->sent_count++, SPAN(""), message, place);
    buffer_commit(&link->out, LENGTH_SIZE + message.size + SEAL_TAG_SIZE);
}

void stream_send(stream *link, const ProtobufCMessage *message) {
    char *place = begin_frame(link, protobuf_c_message_get_packed_size(message));
    seal_frame(link, span_make(place, protobuf_c_message_pack(message, (uint8_t *)place)), place);
}

void stream_send_bytes(stream *link, span message) {
    seal_frame(link, message, begin_frame(link, message.size));
}

const char *stream_end_cause(const stream *link) {
    if (link->refused)
        return "what it sent was refused";
    return link->error ? strerror(link->error) : "it closed the connection";
}

void stream_close(stream *link) {
    link->closed = true;
}

buffer *stream_input(stream *link) {
    return buffer_size(&link->in) < FRAME_MAX ? &link->in : NULL;
}

buffer *stream_output(stream *link) {
    return &link->out;
}

void stream_end(stream *link, int error) {
    link->ended = true;
    link->error = error;
}

bool stream_is_closed(const stream *link) {
    return link->closed;
}
