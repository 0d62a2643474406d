#include "proxy/wire.h"

/* Below this, a copy costs less than a record of its own. */
enum { GATHERED_BYTES = 4096 };

enum { BATCH_DOUBLINGS_MAX = 2 };

bool wire_open(wire *link, int fd, task *owner) {
    *link = (wire){0};
    return channel_open(&link->channel, fd, owner);
}

void wire_close(wire *link) {
    tls_link_free(link->tls);
    link->tls = NULL;
    channel_close(&link->channel);
    buffer_free(&link->plain_in);
    buffer_free(&link->plain_out);
}

static void wire_encrypt(wire *link, span bytes) {
    if (buffer_size(&link->plain_out) + bytes.size > 0)
        tls_link_write(link->tls, buffer_span(&link->plain_out), bytes);
    buffer_free(&link->plain_out);
}

io_status wire_fill(wire *link, size_t most) {
    /* TLS sends its queue before it waits to read, and a reply's tail should go in that write. */
    if (link->tls && buffer_size(&link->channel.out) > 0)
        wire_encrypt(link, SPAN(""));
    size_t queued = buffer_size(&link->channel.out);
    io_status status = link->tls ? tls_link_read(link->tls, &link->plain_in, most)
                                 : channel_fill(&link->channel, most);
    link->progressed |= status == IO_OK || buffer_size(&link->channel.out) < queued;
    if (status != IO_OK)
        wire_rest(link);
    return status;
}

static void wire_gather(wire *link, span bytes) {
    buffer *gathered = &link->plain_out;
    if (buffer_size(gathered) > KIB && gathered->capacity <= WIRE_RECORD_BYTES)
        buffer_reserve(gathered, WIRE_RECORD_BYTES); /* a batch: grow once, not by doubling */
    buffer_append(gathered, bytes);
    size_t whole_records = buffer_size(gathered) / WIRE_RECORD_BYTES * WIRE_RECORD_BYTES;
    if (whole_records > 0) {
        tls_link_write(link->tls, span_first(buffer_span(gathered), whole_records), SPAN(""));
        buffer_consume(gathered, whole_records);
    }
}

void wire_write(wire *link, span bytes) {
    /* Bulk will fill the queue: growing it step by step would copy the bytes again and again. */
    if (bytes.size > 2 * GATHERED_BYTES && buffer_size(&link->channel.out) == 0)
        buffer_reserve(&link->channel.out, wire_batch_bytes(link));
    if (!link->tls)
        buffer_append(&link->channel.out, bytes);
    else if (bytes.size < GATHERED_BYTES)
        wire_gather(link, bytes);
    else
        wire_encrypt(link, bytes);
}

io_status wire_flush(wire *link) {
    if (link->tls)
        wire_encrypt(link, SPAN(""));
    size_t before = buffer_size(&link->channel.out);
    bool was_full = wire_is_full(link);
    io_status status = link->tls ? tls_link_flush(link->tls) : channel_flush(&link->channel);
    link->progressed |= buffer_size(&link->channel.out) < before;
    if (status != IO_OK)
        link->batch_doublings = 0;
    else if (was_full && link->batch_doublings < BATCH_DOUBLINGS_MAX)
        link->batch_doublings++;
    return status;
}

void wire_finish(wire *link) {
    if (link->tls) {
        wire_encrypt(link, SPAN(""));
        tls_link_finish(link->tls);
    }
}

bool wire_was_cut(const wire *link) {
    return link->tls && link->channel.error == 0 && tls_link_was_cut(link->tls);
}

const char *wire_error(const wire *link) {
    if (link->channel.error)
        return strerror(link->channel.error);
    return link->tls ? tls_link_error(link->tls) : "the connection was closed";
}
