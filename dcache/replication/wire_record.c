#include "dcache/replication/wire_record.h"

#include "base/core/cursor.h"
#include "base/core/secret_buffer.h"
#include "communicator/decoder.h"

/* A protobuf tag: the field's number in proto/replication.proto, shifted left, and its wire
 * type. */
enum { VARINT = 0, FIXED_64 = 1, WITH_LENGTH = 2, FIXED_32 = 5, TYPE_BITS = 3 };
enum {
    RECORDS_TAG = 1 << TYPE_BITS | WITH_LENGTH,
    KEY_TAG = 1 << TYPE_BITS | WITH_LENGTH,
    VALUE_TAG = 2 << TYPE_BITS | WITH_LENGTH,
    CLOCK_TAG = 3 << TYPE_BITS | FIXED_64,
    WRITER_TAG = 4 << TYPE_BITS | FIXED_32,
    TTL_TAG = 5 << TYPE_BITS | VARINT,
    KEEP_AFTER_TAG = 6 << TYPE_BITS | VARINT,
};

enum { FRAMING_MAX = 1 + 3 };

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

static uint64_t remaining_ms(uint64_t time_ms, uint64_t age_ms) {
    return time_ms > age_ms ? time_ms - age_ms : 0;
}

record wire_record_read(const Replica__Record *written, uint64_t age_ms) {
    uint64_t ttl_ms = remaining_ms(written->ttl_ms, age_ms);
    return (record){.key = span_of_field(written->key),
                    .value = ttl_ms > 0 ? span_of_field(written->value) : SPAN(""),
                    .version = {written->clock, written->writer},
                    .ttl_ms = ttl_ms,
                    .keep_ms = remaining_ms(written->ttl_ms + written->keep_after_ms, age_ms)};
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

/* Every node reads every write, and protobuf-c would scan each record twice and copy it. */

typedef struct field {
    uint64_t tag, number;
    span bytes;
} field;

static uint64_t read_varint(cursor *at) {
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
        uint64_t byte = cursor_integer(at, 1);
        value |= (byte & 0x7F) << shift;
        if (byte < 0x80)
            return value;
    }
    at->failed = true;
    return 0;
}

static field read_field(cursor *at) {
    field next = {.tag = read_varint(at)};
    uint64_t type = next.tag % (1 << TYPE_BITS);
    if (type == VARINT)
        next.number = read_varint(at);
    else if (type == FIXED_64)
        next.number = __builtin_bswap64(cursor_integer(at, 8));
    else if (type == FIXED_32)
        next.number = __builtin_bswap32((uint32_t)cursor_integer(at, 4));
    else if (type == WITH_LENGTH)
        next.bytes = cursor_bytes(at, (size_t)read_varint(at));
    else
        at->failed = true;
    return next;
}

/* Fields that a later release adds are passed over, here and in the batch. */
static bool read_record(span packed, uint64_t age_ms, record *item) {
    Replica__Record written = REPLICA__RECORD__INIT;
    cursor at = cursor_over(packed);
    while (at.rest.size > 0 && !at.failed) {
        field next = read_field(&at);
        if (next.tag == KEY_TAG)
            written.key = field_of_span(next.bytes);
        else if (next.tag == VALUE_TAG)
            written.value = field_of_span(next.bytes);
        else if (next.tag == CLOCK_TAG)
            written.clock = next.number;
        else if (next.tag == WRITER_TAG)
            written.writer = (uint32_t)next.number;
        else if (next.tag == TTL_TAG)
            written.ttl_ms = next.number;
        else if (next.tag == KEEP_AFTER_TAG)
            written.keep_after_ms = next.number;
    }
    *item = wire_record_read(&written, age_ms);
    return !at.failed;
}

bool wire_batch_read(span packed, uint64_t age_ms, record *items, size_t *count) {
    size_t room = *count;
    cursor at = cursor_over(packed);
    for (*count = 0; at.rest.size > 0 && !at.failed;) {
        field next = read_field(&at);
        if (next.tag == RECORDS_TAG &&
            (*count == room || !read_record(next.bytes, age_ms, &items[(*count)++])))
            return false;
    }
    return !at.failed;
}
