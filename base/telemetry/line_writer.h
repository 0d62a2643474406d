/* Writes lines to a descriptor on a thread of its own, so that a slow disk or pipe stalls nobody.
 * Any thread may add lines. */
#pragma once

#include "base/core/span.h"

typedef struct line_writer line_writer;

/* Called on the writer's thread, with the errno of a write that lost lines. */
typedef void line_writer_failed(int error);

/* Takes over `fd`. At most `limit` bytes are queued. */
line_writer *line_writer_start(int fd, size_t limit, line_writer_failed *failed);

/* Queues whole lines. False if they were dropped because the queue is full. */
bool line_writer_add(line_writer *writer, span lines);

/* Lines not yet written go to `fd`, which is taken over; the old descriptor is closed. */
void line_writer_switch(line_writer *writer, int fd);

/* Writes what waits, giving a stalled descriptor two seconds, and frees the writer. */
void line_writer_stop(line_writer *writer);
