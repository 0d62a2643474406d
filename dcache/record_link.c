#include "dcache/record_link.h"

#include "base/core/clock.h"
#include "base/core/secret_buffer.h"
#include "dcache/records/record_codec.h"

#include <unistd.h>

enum { BATCH_BYTES = 24 * 1024, WALK_STEP_BYTES = 128 * 1024, HEAD_BYTES = 12 };

_Static_assert(HEAD_BYTES + MAX(BATCH_BYTES, (int)LINK_TEXT_MAX) + RECORD_ENCODING_OVERHEAD +
                       RECORD_KEY_MAX + RECORD_VALUE_MAX <=
                   CHANNEL_MESSAGE_MAX,
               "one more record always fits");

bool link_next_record(span *records, record *item) {
    cursor at = cursor_over(*records);
    if (!record_decode(&at, item))
        return false;
    *records = at.rest;
    return true;
}

bool link_message_decode(span bytes, link_message *message) {
    cursor at = cursor_over(bytes);
    message->type = (uint8_t)cursor_integer(&at, 1);
    message->number = cursor_integer(&at, 8);
    message->result = (uint8_t)cursor_integer(&at, 1);
    message->text = cursor_vector(&at, 2);
    message->records = at.rest;
    for (record item; link_next_record(&at.rest, &item);)
        continue;
    return !at.failed && at.rest.size == 0 && message->text.size <= LINK_TEXT_MAX;
}

void record_link_open(record_link *link, int fd, event_loop *loop, record_table *table,
                      task_function *run) {
    *link = (record_link){.table = table};
    task_init(&link->task, loop, run);
    channel_open(&link->wire, fd, &link->task);
}

void record_link_close(record_link *link) {
    if (channel_is_open(&link->wire))
        task_cancel(&link->task);
    channel_close(&link->wire);
    link->is_walking = false;
}

void record_link_send(record_link *link, const link_message *message, const record *item, int fd) {
    ASSERT(message->text.size <= LINK_TEXT_MAX);
    buffer bytes = {0};
    buffer_append_integer(&bytes, message->type, 1);
    buffer_append_integer(&bytes, message->number, 8);
    buffer_append_integer(&bytes, message->result, 1);
    buffer_append_vector(&bytes, message->text, 2);
    buffer_append_secret(&bytes, message->records);
    if (item)
        record_encode(&bytes, item);
    channel_send(&link->wire, buffer_span(&bytes), fd);
    buffer_free_secret(&bytes);
}

void record_link_walk(record_link *link, unsigned classes) {
    link->walk = (table_walk){.classes = classes, .end_slice = TABLE_SLICES};
    link->is_walking = true;
    task_defer(&link->task);
}

typedef struct walk_batch {
    record_link *link;
    buffer records;
} walk_batch;

static void send_batch(walk_batch *batch) {
    if (buffer_size(&batch->records) > 0)
        record_link_send(batch->link,
                         &(link_message){LINK_RECORDS, .records = buffer_span(&batch->records)},
                         NULL, -1);
    buffer_free_secret(&batch->records);
}

static void add_to_batch(void *context, const record *item) {
    walk_batch *batch = context;
    record_encode(&batch->records, item);
    if (buffer_size(&batch->records) >= BATCH_BYTES)
        send_batch(batch);
}

void record_link_flush(record_link *link) {
    channel_flush(&link->wire);
    if (!link->is_walking || channel_queued_bytes(&link->wire) > 0)
        return;
    walk_batch batch = {.link = link};
    link->is_walking = table_walk_step(link->table, &link->walk, WALK_STEP_BYTES,
                                       clock_monotonic_ms(), add_to_batch, &batch);
    send_batch(&batch);
    task_defer(&link->task);
}

io_status record_link_receive(record_link *link, bool waits, link_message *message, int *fd) {
    span bytes;
    io_status status = (waits ? channel_await : channel_receive)(&link->wire, &bytes, fd);
    if (status != IO_OK)
        return status;
    bool is_sound = link_message_decode(bytes, message);
    if (*fd >= 0 && (!is_sound || message->type != LINK_OLDER)) {
        close(*fd);
        *fd = -1;
    }
    return is_sound ? IO_OK : IO_END;
}
