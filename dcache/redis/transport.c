#include "dcache/redis/transport.h"

#include "base/core/memory.h"
#include "base/core/secret_buffer.h"
#include "base/net/socket.h"

#include <errno.h>

static void on_addresses(void *context, const resolved *answer) {
    redis_transport *transport = context;
    free(transport->addresses);
    transport->addresses = memory_copy(answer->items, answer->count * sizeof(address));
    transport->address_count = answer->count;
    transport->has_moved = transport->stage > TRANSPORT_RESOLVING;
    for (size_t i = 0; i < answer->count; i++)
        if (address_equal(&answer->items[i], &transport->peer.at))
            transport->has_moved = false;
    task_defer(transport->owner);
}

void redis_transport_init(redis_transport *transport, redis_account *account,
                          const redis_location *where, loop_task *owner) {
    *transport =
        (redis_transport){.account = account, .owner = owner, .where = *where, .peer = *where};
    if (address_is_set(&where->at)) {
        transport->addresses = memory_copy(&where->at, sizeof where->at);
        transport->address_count = 1;
    } else {
        transport->follower = name_watch_start(owner->loop, &where->name, REDIS_NAME_INTERVAL_MS,
                                               on_addresses, transport);
    }
}

void redis_transport_free(redis_transport *transport) {
    redis_transport_disconnect(transport);
    if (transport->follower)
        name_watch_stop(transport->follower);
    free(transport->addresses);
}

/* An address that gave no connection is tried last the next time. */
static void leave_address(redis_transport *transport) {
    transport->next_address += transport->stage != TRANSPORT_OPEN;
    byte_stream_close(&transport->stream);
    transport->stage = TRANSPORT_RESOLVING;
    transport->has_moved = false;
}

void redis_transport_disconnect(redis_transport *transport) {
    if (transport->stage > TRANSPORT_RESOLVING)
        leave_address(transport);
    transport->stage = TRANSPORT_CLOSED;
}

static io_status fail_errno(redis_transport *transport, int error) {
    char room[128];
    fault_set(&transport->failure, "%s", strerror_r(error, room, sizeof room));
    return IO_FAILED;
}

static io_status fail(redis_transport *transport, io_status status) {
    const byte_stream *stream = &transport->stream;
    if (stream->sock.error)
        return fail_errno(transport, stream->sock.error);
    transport->is_tls_fault = stream->tls && status != IO_END && !byte_stream_was_cut(stream);
    fault_set(&transport->failure, "%s",
              transport->is_tls_fault ? byte_stream_error(stream) : "it closed the connection");
    return IO_FAILED;
}

static io_status dial(redis_transport *transport) {
    if (transport->stage == TRANSPORT_RESOLVING) {
        transport->stage = TRANSPORT_DIALLING;
        transport->addresses_tried++;
        transport->peer.name = transport->where.name;
        transport->peer.at =
            transport->addresses[transport->next_address % transport->address_count];
        int fd = socket_connect(&transport->peer.at);
        if (fd < 0 || !byte_stream_open(&transport->stream, fd, transport->owner))
            return fail_errno(transport, errno);
    }
    io_status status = buffered_socket_connected(&transport->stream.sock);
    return status == IO_FAILED ? fail(transport, status) : status;
}

static io_status dial_each_address(redis_transport *transport) {
    if (transport->address_count == 0) {
        fault_set(&transport->failure, "its name has no address");
        return name_watch_has_tried(transport->follower) ? IO_FAILED : IO_WAIT;
    }
    io_status status;
    while ((status = dial(transport)) == IO_FAILED &&
           transport->addresses_tried < transport->address_count)
        leave_address(transport);
    return status;
}

io_status redis_transport_connect(redis_transport *transport) {
    byte_stream *stream = &transport->stream;
    if (transport->stage == TRANSPORT_CLOSED) {
        transport->stage = TRANSPORT_RESOLVING;
        transport->addresses_tried = 0;
        transport->is_tls_fault = false;
    }
    if (transport->stage < TRANSPORT_HANDSHAKING) {
        io_status status = dial_each_address(transport);
        if (status != IO_OK)
            return status;
        stream->tls =
            redis_account_connect(transport->account, &stream->sock, transport->peer.name.host);
        transport->stage = TRANSPORT_HANDSHAKING;
    }
    io_status status = stream->tls ? tls_connection_handshake(stream->tls) : IO_OK;
    if (status == IO_OK)
        transport->stage = TRANSPORT_OPEN;
    return status == IO_OK || status == IO_WAIT ? status : fail(transport, status);
}

const char *redis_transport_delay(const redis_transport *transport) {
    if (transport->stage == TRANSPORT_RESOLVING)
        return "the look-up of its name is too slow";
    if (transport->stage == TRANSPORT_HANDSHAKING)
        return "it is too slow to answer TLS, or does not speak it and needs redis://";
    return "it is too slow";
}

void redis_transport_write_secret(redis_transport *transport, span bytes) {
    byte_stream *stream = &transport->stream;
    if (stream->tls) {
        tls_connection_write(stream->tls, bytes, SPAN(""));
    } else {
        stream->sock.has_secrets = true;
        buffer_append_secret(&stream->sock.out, bytes);
    }
}

io_status redis_transport_fill(redis_transport *transport) {
    io_status status = byte_stream_fill(&transport->stream, 16 * KIB);
    return status == IO_OK || status == IO_WAIT ? status : fail(transport, status);
}

io_status redis_transport_flush(redis_transport *transport) {
    io_status status = byte_stream_flush(&transport->stream);
    if (status == IO_OK)
        transport->stream.sock.has_secrets = false;
    return status == IO_FAILED ? fail(transport, status) : status;
}
