/* The channel between the dcaches of an old process and of the one that has replaced it, as both
 * ends use it. docs/internals/handover.md specifies the messages. Belongs to the farm thread. */
#pragma once

#include "base/core/cursor.h"
#include "base/net/channel.h"
#include "dcache/dcache.h"

/* These numbers pass between releases. A reader skips a type that it does not know. */
typedef enum link_message_type {
    LINK_RECORDS = 1,
    LINK_APPLIED = 2,
    LINK_COPIED = 3,
    LINK_WRITE = 4,
    LINK_LOOK_UP = 5,
    LINK_CONFIRM = 6,
    LINK_BROADCAST = 7,
    LINK_ANSWER = 8,
    LINK_OLDER = 9,
} link_message_type;

typedef struct link_message {
    uint8_t type;
    uint64_t number;
    uint8_t result; /* in LINK_ANSWER, a dcache_result */
    span text;
    span records; /* one after the other, for link_next_record */
} link_message;

enum { LINK_TEXT_MAX = 24 * 1024, LINK_MESSAGES_PER_TURN = 64 };

/* The message points into `bytes`. False if they are short or beyond a limit, or a record is not
 * valid. */
MUST_USE bool link_message_decode(span bytes, link_message *message);

/* Takes the first record off `records`. False if there is none. */
MUST_USE bool link_next_record(span *records, record *item);

typedef struct record_link {
    channel wire;
    loop_task task;
    record_table *table;
    table_walk walk;
    bool is_walking;
} record_link;

/* Takes over `fd`. */
void record_link_open(record_link *link, int fd, event_loop *loop, record_table *table,
                      task_function *run);
void record_link_close(record_link *link);

/* `item`, which may be NULL, is added to the message's records. Takes over `fd` unless it is -1. */
void record_link_send(record_link *link, const link_message *message, const record *item, int fd);

/* Begins to send every record of these classes, at the pace of the other end. */
void record_link_walk(record_link *link, unsigned classes);

/* Ends each run of the task: sends what is queued, and more of a walk. */
void record_link_flush(record_link *link);

/* As channel_receive; a message that cannot be read is the end. With `waits`, as channel_await. */
io_status record_link_receive(record_link *link, bool waits, link_message *message, int *fd);
