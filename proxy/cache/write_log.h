/* Remembers which URLs unsafe requests have changed, for objects that such a request cannot remove
 * by name because their key holds more than the URL, or is another proxy's. A URL is given as a
 * 64-bit hash.
 *
 * Writes come all the time, mostly to URLs that have no such object. So the log is told which URLs
 * have had one ("tracked" URLs), and when it is full it forgets writes to the others first, which
 * casts no doubt on any object of a tracked URL.
 *
 * Part of a purge_log, whose serials and rules for threads it shares. No I/O. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/cache/purge_verdict.h"

/* How many writes write_log_save keeps. */
#define WRITE_LOG_SAVED_MOST 2048

typedef struct write_log write_log;

/* free() destroys it. */
write_log *write_log_create(void);

/* Serials come in rising order. */
void write_log_add(write_log *log, uint64_t url, uint64_t serial);

/* The serial of the latest write, or 0. */
uint64_t write_log_latest(const write_log *log);

/* Any thread may call it. It is not saved. */
void write_log_track(write_log *log, uint64_t url);

/* For an object whose fetch began at `serial`. `is_tracked` says that since the log was created the
 * URL was tracked, and the object then judged clear without `is_tracked`. */
purge_verdict write_log_judge(const write_log *log, uint64_t url, uint64_t serial, bool is_tracked);

void write_log_save(const write_log *log, buffer *out);

/* Into a new log. Fails if the bytes are damaged. */
MUST_USE bool write_log_load(write_log *log, span saved);
