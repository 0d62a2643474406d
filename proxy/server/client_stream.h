/* One stream of HTTP/2 or HTTP/3 as an exchange, in all that the two have in common: its fields
 * become a request, and its data that request's body. The protocol supplies the framing. Belongs to
 * its connection. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/server/exchange.h"

enum {
    /* What a client may send on a stream before the origin has taken any of it. */
    STREAM_WINDOW_BYTES = 65535,
    /* A large window keeps an upload fast when the round trip is long. Only a few streams at a time
     * get one, which bounds the memory. */
    STREAM_WIDE_WINDOW_BYTES = 1024 * 1024,
    /* The streams' windows already bound what is buffered. This one is large, so that a stalled
     * stream does not block the others. */
    STREAM_GROUP_WINDOW_BYTES = 16 * 1024 * 1024,
    STREAM_FIELD_OVERHEAD_BYTES = 32, /* RFC 9113 §6.5.2, RFC 9114 §4.2.2 */
};

typedef struct client_stream client_stream;

typedef enum stream_error { STREAM_CANCELLED, STREAM_BROKEN } stream_error;

/* None of these may close the stream. */
typedef struct stream_methods {
    /* Queues a head that shows `length`, unless that is unknown. With `has_data`, the protocol then
     * pulls the body for as long as the phase is STREAM_SENDING. False if it could not. */
    bool (*send_head)(client_stream *stream, const http_head *head, uint64_t length, bool has_data);

    /* The body may have more. */
    void (*resume)(client_stream *stream);

    /* Lets the client send `size` more bytes. `widens` is set once at most, when the window is to
     * grow to STREAM_WIDE_WINDOW_BYTES. */
    void (*open_window)(client_stream *stream, size_t size, bool widens);

    void (*reset)(client_stream *stream, stream_error error);
} stream_methods;

/* What a connection's streams share. */
typedef struct stream_group {
    client_connection *conn;
    const stream_methods *methods;
    list streams;
    size_t wide_count;     /* streams whose upload window has been widened */
    uint64_t data_sent_ms; /* when the client last took data, on any stream */
    uint64_t resets, reset_period_ends_ms;
} stream_group;

typedef enum stream_phase {
    STREAM_READING_HEAD, /* its fields are arriving */
    STREAM_HEAD_READ,
    STREAM_AWAITING_REPLY,
    STREAM_SENDING,
    STREAM_AWAITING_DATA,
    STREAM_DONE, /* the reply is whole, or we have reset the stream */
} stream_phase;

struct client_stream {
    client_exchange exchange;
    stream_group *group;
    list link;
    stream_phase phase;
    refusal failure; /* to be answered from the stream's task */
    loop_task task;
    uint64_t waiting_since_ms; /* for the client */
    size_t field_bytes;
    span authority;
    buffer cookies, received;
    body upload;
    http_fields trailers;
    bool upload_ended, upload_waits, is_wide, is_refused, drops_upload;
    uint64_t reply_length;
};

void stream_group_init(stream_group *group, client_connection *conn, const stream_methods *methods);

/* Starts the streams whose heads have just been read, without waiting for their tasks. Hits are
 * then sent and freed before the next connection is read, while they are in the CPU's cache. */
void stream_group_start_new(stream_group *group);

/* Counts a stream that has cost work for nothing. False once there have been too many lately. */
MUST_USE bool stream_group_count_reset(stream_group *group);

/* The size of a head that we announce, as the protocols count it. */
static inline uint64_t stream_announced_head_bytes(const http1_limits *limits) {
    return limits->head_bytes + STREAM_FIELD_OVERHEAD_BYTES * limits->field_count;
}

/* A head that passes its limit gets 431, so we must decode the rest of it. But one byte can repeat
 * a field of 4 KiB, so past this size the connection ends. */
static inline uint64_t stream_most_decoded_bytes(const http1_limits *limits) {
    return stream_announced_head_bytes(limits) + limits->head_bytes + 64 * KIB;
}

/* Makes a zeroed struct of `size` bytes that begins with a stream, in a new request's arena. */
void *client_stream_open(stream_group *group, http_version version, size_t size);
void client_stream_close(client_stream *stream);

/* Whether closing it now counts for stream_group_count_reset: the client reset it, or made us. */
static inline bool client_stream_is_abandoned(const client_stream *stream) {
    return stream->phase != STREAM_DONE || stream->failure == REFUSAL_HEAD_TOO_LARGE;
}

/* What has arrived for it, in order. Fields after the head are trailers. The protocol has checked
 * that no name is empty, and that each pseudo-field appears once, before all others. */
void client_stream_take_field(client_stream *stream, span name, span value);
void client_stream_end_fields(client_stream *stream);
void client_stream_take_data(client_stream *stream, span bytes);
void client_stream_end_upload(client_stream *stream);

/* For when the whole reply has gone out before the request has ended. */
void client_stream_drop_upload(client_stream *stream);

/* Counts and logs a stream that the protocol has reset, as if it had got that error reply. The
 * stream must be closed next. */
void client_stream_note_refusal(client_stream *stream, refusal reason, const char *cause);

void client_stream_reset(client_stream *stream, stream_error error);

/* Resets it after the reply's body gave PULL_FAILED. */
void client_stream_cut_reply(client_stream *stream);

/* Gives up on a client that has kept the stream waiting too long. False if it has stalled inside a
 * head, which is for the protocol to answer. */
MUST_USE bool client_stream_check_time(client_stream *stream, uint64_t now_ms);

static inline uint64_t client_stream_now_ms(const client_stream *stream) {
    return loop_now_ms(stream->task.loop);
}

static inline void client_stream_wake_connection(const client_stream *stream) {
    task_defer(&stream->group->conn->task);
}
