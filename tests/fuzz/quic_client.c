#include "tests/fuzz/quic_client.h"

#include "base/core/memory.h"
#include "proxy/http3/varint.h"
#include "proxy/quic/endpoint.h"

#include <openssl/err.h>

#define OUR_ID "client-1"
#define FIRST_ID "server-0"
enum { NUMBER_SIZE = 4, FRAMES_MOST = 1400, STREAMS = 64, LEVELS = 3 };
enum { FRAME_ACK = 0x02, FRAME_CRYPTO = 0x06, FRAME_STREAM_AT = 0x0e };

typedef struct client_keys {
    quic_secret secret;
    EVP_CIPHER_CTX *packets, *headers;
    uint8_t iv[QUIC_IV_SIZE];
} client_keys;

typedef struct client_level {
    client_keys ours, theirs;
    uint64_t next_number, newest_seen, crypto_sent, crypto_read;
    buffer unsent;
} client_level;

struct quic_client {
    SSL *ssl;
    quic_handshake *handshake;
    quic_path path;
    buffer their_id, heard;
    span more_parameters;
    client_level levels[LEVELS];
    uint64_t stream_sent[STREAMS];
    uint8_t key_phase;
    bool is_connected;
};

/* ---- The endpoint, as the front end sees it ---- */

static quic_handler front_end;
static quic_binding *bound; /* the newest connection */
static quic_client *present;

quic_endpoint *quic_endpoint_open(quic_service *quic, size_t worker, event_loop *loop,
                                  const quic_handler *handler) {
    (void)quic, (void)worker, (void)loop;
    front_end = *handler;
    return NULL;
}

void quic_endpoint_close(quic_endpoint *self) {
    (void)self;
}

bool quic_endpoint_is_busy(const quic_endpoint *self) {
    (void)self;
    return false;
}

span quic_endpoint_token_key(const quic_endpoint *self) {
    (void)self;
    return SPAN("0123456789abcdef");
}

void quic_endpoint_make_id(quic_endpoint *self, const quic_path *path, uint8_t id[QUIC_ID_SIZE]) {
    static uint64_t made;
    (void)self, (void)path;
    memset(id, 0, QUIC_ID_SIZE);
    integer_store(id + QUIC_ID_SIZE - sizeof made, ++made, sizeof made);
}

void quic_endpoint_send(quic_endpoint *self, const quic_path *path, span datagrams,
                        size_t segment_size) {
    (void)self, (void)path;
    ASSERT(segment_size > 0 && segment_size <= 1452);
    for (; datagrams.size > 0; datagrams = span_after(datagrams, segment_size)) {
        span one = span_first(datagrams, segment_size);
        buffer_append_integer(&present->heard, one.size, 2);
        buffer_append(&present->heard, one);
    }
}

void quic_binding_open(quic_binding *binding, quic_endpoint *owner, const quic_path *path,
                       loop_task *unblocked) {
    (void)owner, (void)path, (void)unblocked;
    bound = binding;
}

void quic_binding_close(quic_binding *binding) {
    if (bound == binding)
        bound = NULL;
}

void quic_binding_issue_id(quic_binding *binding, uint8_t id[QUIC_ID_SIZE],
                           uint8_t token[QUIC_RESET_TOKEN_SIZE]) {
    (void)binding;
    quic_endpoint_make_id(NULL, NULL, id);
    memcpy(token, id + 1, QUIC_RESET_TOKEN_SIZE);
}

void quic_binding_add_id(quic_binding *binding, span id) {
    (void)binding, (void)id;
}

void quic_binding_remove_id(quic_binding *binding, span id) {
    (void)binding, (void)id;
}

void quic_binding_pause_reading(quic_binding *binding, uint64_t most_us) {
    (void)binding, (void)most_us;
}

bool quic_binding_may_send(quic_binding *binding) {
    (void)binding;
    return true;
}

static void deliver(const quic_client *self, span datagram) {
    quic_packet packet;
    if (!quic_packet_read(datagram, &packet))
        return;
    if (bound)
        front_end.receive(bound, &self->path, datagram);
    else if (quic_packet_may_begin(&packet, datagram))
        front_end.begin(front_end.context, &self->path, datagram, true);
}

/* ---- TLS ---- */

static bool take_secret(void *context, quic_level level, bool is_ours, const quic_secret *secret) {
    client_level *place = &((quic_client *)context)->levels[level];
    client_keys *keys = is_ours ? &place->ours : &place->theirs;
    EVP_CIPHER_CTX_free(keys->packets);
    keys->secret = *secret;
    keys->packets =
        quic_key_derive(secret, is_ours ? QUIC_SEALS_PACKETS : QUIC_OPENS_PACKETS, keys->iv);
    if (!keys->headers) /* a key update keeps it */
        keys->headers = quic_header_key_derive(secret);
    return true;
}

static void queue_message(void *context, quic_level level, span message) {
    buffer_append(&((quic_client *)context)->levels[level].unsent, message);
}

static bool ignore_parameters(void *context, span encoded) {
    (void)context, (void)encoded;
    return true;
}

/* Our ID; windows of 64 KiB for all data, of 20,000 bytes for a reply and of 1,000 for other
 * streams; three unidirectional streams; and four IDs. */
static size_t write_parameters(void *context, uint8_t *into, size_t room) {
    span usual =
        SPAN("\x0f\x08" OUR_ID "\4\4\x80\1\0\0\5\4\x80\0\x4e\x20\7\2\x43\xe8\x09\1\3\x0e\1\4");
    span more = span_first(((quic_client *)context)->more_parameters, room - usual.size);
    memcpy(mempcpy(into, usual.data, usual.size), more.data, more.size);
    return usual.size + more.size;
}

/* ---- Packets ---- */

static void append_varint(buffer *out, uint64_t value) {
    buffer_append_integer(out, value | UINT64_C(0x80000000), 4);
}

/* `start` is where the packet number begins. Returns that number's size. */
static size_t apply_mask(const client_keys *keys, uint8_t *packet, size_t start, bool is_masked) {
    uint8_t mask[QUIC_MASK_SIZE], before = packet[0];
    quic_header_mask(keys->headers, packet + start + NUMBER_SIZE, mask);
    packet[0] ^= mask[0] & (before & 0x80 ? 0x0f : 0x1f);
    size_t size = ((is_masked ? packet[0] : before) & 3U) + 1;
    for (size_t i = 0; i < size; i++)
        packet[start + i] ^= mask[1 + i];
    return size;
}

static void write_header(const quic_client *self, quic_level level, size_t size, buffer *out) {
    if (level == QUIC_APPLICATION) {
        buffer_append_integer(out, 0x43U | self->key_phase, 1);
        buffer_append(out, buffer_span(&self->their_id));
        return;
    }
    buffer_append(out, level == QUIC_INITIAL ? SPAN("\xc3\0\0\0\1") : SPAN("\xe3\0\0\0\1"));
    buffer_append_integer(out, buffer_size(&self->their_id), 1);
    buffer_append(out, buffer_span(&self->their_id));
    buffer_append(out, level == QUIC_INITIAL ? SPAN("\x08" OUR_ID "\0") : SPAN("\x08" OUR_ID));
    append_varint(out, NUMBER_SIZE + size + QUIC_TAG_SIZE);
}

void quic_client_send(quic_client *self, quic_level level, span frames) {
    client_level *place = &self->levels[level];
    if (!place->ours.packets)
        return;
    frames = span_first(frames, 4 * FRAMES_MOST);
    size_t size = MAX(frames.size, level == QUIC_INITIAL ? QUIC_INITIAL_LEAST : 0);
    buffer out = {0};
    write_header(self, level, size, &out);
    size_t start = buffer_size(&out);
    buffer_append_integer(&out, place->next_number, NUMBER_SIZE);
    uint8_t nonce[QUIC_IV_SIZE], *payload = (uint8_t *)buffer_reserve(&out, size + QUIC_TAG_SIZE);
    memcpy(memset(payload, 0, size), frames.data, frames.size);
    quic_nonce(place->ours.iv, place->next_number++, nonce);
    quic_key_seal(place->ours.packets, nonce, buffer_span(&out), span_make(payload, size), payload);
    buffer_commit(&out, size + QUIC_TAG_SIZE);
    apply_mask(&place->ours, (uint8_t *)out.block + out.start, start, false);
    deliver(self, buffer_span(&out));
    buffer_free(&out);
}

/* The server's handshake packets begin with an ACK or with CRYPTO. */
static void read_handshake_frames(quic_client *self, quic_level level, cursor at) {
    for (uint64_t type; (type = cursor_varint(&at)) == FRAME_ACK || type == FRAME_CRYPTO;) {
        uint64_t first = cursor_varint(&at);
        if (type == FRAME_ACK) {
            cursor_varint(&at);
            for (uint64_t left = 2 * cursor_varint(&at) + 1; left > 0; left--)
                cursor_varint(&at);
            continue;
        }
        span bytes = cursor_varint_vector(&at);
        if (first != self->levels[level].crypto_read)
            continue;
        self->levels[level].crypto_read += bytes.size;
        quic_handshake_take(self->handshake, level, bytes);
        quic_handshake_run(self->handshake);
        ERR_clear_error();
    }
}

/* Runs are too short for the server's packet numbers to lose their high bits. */
static void read_packet(quic_client *self, quic_level level, span whole, size_t start) {
    client_level *place = &self->levels[level];
    if (!place->theirs.packets || whole.size < start + NUMBER_SIZE + QUIC_SAMPLE_SIZE)
        return;
    uint8_t *packet = (uint8_t *)whole.data, nonce[QUIC_IV_SIZE];
    size_t end = start + apply_mask(&place->theirs, packet, start, true);
    cursor at = cursor_over(span_after(whole, start));
    uint64_t number = cursor_integer(&at, end - start);
    quic_nonce(place->theirs.iv, number, nonce);
    place->newest_seen = MAX(place->newest_seen, number);
    if (!quic_key_open(place->theirs.packets, nonce, span_first(whole, end), at.rest, packet + end))
        return;
    self->is_connected |= level == QUIC_APPLICATION;
    if (level != QUIC_APPLICATION)
        read_handshake_frames(self, level,
                              cursor_over(span_first(at.rest, at.rest.size - QUIC_TAG_SIZE)));
}

static void read_datagram(quic_client *self, span datagram) {
    while (datagram.size > 0 && datagram.data[0] & 0x80) {
        cursor at = cursor_over(datagram);
        uint64_t type = cursor_integer(&at, 1) & 0x30, version = cursor_integer(&at, 4);
        cursor_vector(&at, 1);
        span source = cursor_vector(&at, 1);
        if (version != 1 || type == 0x30) /* Version Negotiation or Retry */
            return;
        buffer_free(&self->their_id);
        buffer_append(&self->their_id, source);
        if (type == 0)
            cursor_varint_vector(&at);
        span rest = cursor_varint_vector(&at);
        ASSERT(!at.failed);
        size_t size = datagram.size - at.rest.size;
        read_packet(self, type == 0 ? QUIC_INITIAL : QUIC_HANDSHAKE, span_first(datagram, size),
                    size - rest.size);
        datagram = at.rest;
    }
    read_packet(self, QUIC_APPLICATION, datagram, 1 + SPAN(OUR_ID).size);
}

static void read_heard(quic_client *self) {
    for (cursor at = cursor_over(buffer_span(&self->heard)); at.rest.size > 0;)
        read_datagram(self, cursor_vector(&at, 2));
    buffer_free(&self->heard);
}

/* ---- What a script can do ---- */

/* A CRYPTO or STREAM frame, whose `start` is what stands before its offset. */
static void send_bytes(quic_client *self, quic_level level, span start, uint64_t *offset,
                       span bytes) {
    buffer frame = {0};
    buffer_append(&frame, start);
    append_varint(&frame, *offset);
    append_varint(&frame, bytes.size);
    buffer_append(&frame, bytes);
    *offset += bytes.size;
    quic_client_send(self, level, buffer_span(&frame));
    buffer_free(&frame);
}

void quic_client_advance(quic_client *self) {
    read_heard(self);
    quic_handshake_run(self->handshake);
    ERR_clear_error();
    for (quic_level level = QUIC_INITIAL; level < QUIC_APPLICATION; level++) {
        client_level *place = &self->levels[level];
        if (buffer_size(&place->unsent) > 0)
            send_bytes(self, level, SPAN("\6"), &place->crypto_sent, buffer_span(&place->unsent));
        buffer_free(&place->unsent);
    }
}

void quic_client_write(quic_client *self, uint8_t id, span bytes, bool is_last) {
    const uint8_t start[] = {FRAME_STREAM_AT | is_last, id};
    send_bytes(self, QUIC_APPLICATION, span_make(start, sizeof start), &self->stream_sent[id],
               span_first(bytes, FRAMES_MOST));
}

void quic_client_send_datagram(quic_client *self, span bytes, bool is_addressed) {
    buffer out = {0};
    if (is_addressed)
        write_header(self, QUIC_APPLICATION, 0, &out);
    buffer_append(&out, bytes);
    while (!is_addressed && buffer_size(&out) < QUIC_INITIAL_LEAST)
        buffer_append_integer(&out, 0, 8);
    deliver(self, buffer_span(&out));
    buffer_free(&out);
}

void quic_client_acknowledge(quic_client *self, uint8_t older) {
    read_heard(self);
    uint64_t newest = self->levels[QUIC_APPLICATION].newest_seen;
    buffer frame = {0};
    buffer_append(&frame, SPAN("\2"));
    append_varint(&frame, newest);
    buffer_append(&frame, SPAN("\0\0"));
    append_varint(&frame, MIN(newest, older));
    quic_client_send(self, QUIC_APPLICATION, buffer_span(&frame));
    buffer_free(&frame);
}

void quic_client_move(quic_client *self, uint16_t port) {
    address_set_port(&self->path.identity.peer, port);
}

void quic_client_update_keys(quic_client *self) {
    const client_keys *keys = &self->levels[QUIC_APPLICATION].ours;
    if (!keys->packets)
        return;
    quic_secret next = quic_secret_next(&keys->secret);
    take_secret(self, QUIC_APPLICATION, true, &next);
    self->key_phase ^= 0x04;
}

void quic_client_add_parameters(quic_client *self, span more) {
    self->more_parameters = more;
}

bool quic_client_is_connected(const quic_client *self) {
    return self->is_connected;
}

quic_client *quic_client_create(const address *listener) {
    static SSL_CTX *context;
    if (!context) {
        context = memory_checked(SSL_CTX_new(TLS_client_method()));
        ASSERT(quic_handshake_prepare(context) && SSL_CTX_set1_groups_list(context, "X25519"));
        SSL_CTX_set_alpn_protos(context, (const uint8_t *)"\2h3", 3);
    }
    quic_client *self = present = NEW(quic_client);
    udp_ends ends = {.local = *listener};
    ASSERT(address_from_host(&ends.peer, SPAN("192.0.2.7"), 1234));
    self->path = quic_path_direct(listener, &ends);
    self->more_parameters = SPAN("");
    buffer_append(&self->their_id, SPAN(FIRST_ID));
    quic_secret ours, theirs;
    quic_initial_secrets(SPAN(FIRST_ID), &ours, &theirs);
    take_secret(self, QUIC_INITIAL, true, &ours);
    take_secret(self, QUIC_INITIAL, false, &theirs);

    self->ssl = memory_checked(SSL_new(context));
    SSL_set_connect_state(self->ssl);
    const quic_handshake_sink sink = {take_secret, queue_message, ignore_parameters,
                                      write_parameters, self};
    self->handshake = quic_handshake_create(self->ssl, &sink);
    return self;
}

void quic_client_free(quic_client *self) {
    ASSERT(!bound);
    quic_handshake_free(self->handshake);
    SSL_free(self->ssl);
    for (client_level *place = self->levels; place < self->levels + LEVELS; place++) {
        EVP_CIPHER_CTX_free(place->ours.packets);
        EVP_CIPHER_CTX_free(place->ours.headers);
        EVP_CIPHER_CTX_free(place->theirs.packets);
        EVP_CIPHER_CTX_free(place->theirs.headers);
        buffer_free(&place->unsent);
    }
    buffer_free(&self->their_id);
    buffer_free(&self->heard);
    free(self);
}
