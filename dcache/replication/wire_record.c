#include "dcache/replication/wire_record.h"

#include "base/secret_buffer.h"
#include "communicator/decoder.h"

enum { RECORDS_TAG = 1 << 3 | 2, FRAMING_MAX = 1 + 3 }; /* field 1, with a length */

Replica__Record wire_record_of(const record *item) {
    Replica__Record written = REPLICA__RECORD__INIT;
    written.key = field_of_span(item->key);
    written.value = field_of_span(item->value);
    written.clock = item->version.clock;
    written.writer = item->version.writer;
    written.ttl_ms = item->ttl_ms;
    written.keep_after_ms = item->keep_ms - item->ttl_ms;
    return written;
}

static uint64_t less(uint64_t time_ms, uint64_t age_ms) {
    return time_ms > age_ms ? time_ms - age_ms : 0;
}

record wire_record_read(const Replica__Record *written, uint64_t age_ms) {
    uint64_t ttl_ms = less(written->ttl_ms, age_ms);
    return (record){.key = span_of_field(written->key),
                    .value = ttl_ms > 0 ? span_of_field(written->value) : SPAN(""),
                    .version = {written->clock, written->writer},
                    .ttl_ms = ttl_ms,
                    .keep_ms = less(written->ttl_ms + written->keep_after_ms, age_ms)};
}

size_t wire_record_size(const Replica__Record *written) {
    size_t size = replica__record__get_packed_size(written), framing = 2;
    for (size_t rest = size >> 7; rest > 0; rest >>= 7)
        framing++;
    return framing + size;
}

/* A message is its fields one after another, so a batch can grow without being packed again. */
void wire_record_append(buffer *message, const Replica__Record *written) {
    size_t size = replica__record__get_packed_size(written), used = 0;
    uint8_t *out = (uint8_t *)buffer_reserve_secret(message, FRAMING_MAX + size);
    out[used++] = RECORDS_TAG;
    for (; size >= 0x80; size >>= 7)
        out[used++] = (uint8_t)(size | 0x80);
    out[used++] = (uint8_t)size;
    buffer_commit(message, used + replica__record__pack(written, out + used));
}
