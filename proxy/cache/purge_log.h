/* Remembers purges, so that an object can be tested against them when it is next asked for.
 *
 * Purges are numbered in the order that they reach this proxy, and an object carries the number
 * that was current when its fetch began. No clock takes part, and a fetch in flight is caught like
 * any stored object. The log is bounded: what it has had to forget makes older objects doubtful.
 *
 * Any thread may read it, with no lock. Its owner keeps the other calls from overlapping. No I/O.
 */
#pragma once

#include "base/core/buffer.h"
#include "proxy/cache/purge_verdict.h"

/* How many purges purge_log_save keeps. Memory holds about eight times as many. */
#define PURGE_LOG_SAVED_MOST 8192

typedef struct purge_log purge_log;

typedef struct purge_stamp {
    uint64_t history; /* which log: serials of different logs do not compare */
    uint64_t serial;
} purge_stamp;

/* `history` is a random number. */
purge_log *purge_log_create(uint64_t history);

/* Continues a saved log, at a serial above any that its run can have used. Save it before storing
 * anything under its stamps. NULL if the bytes are damaged. */
purge_log *purge_log_load(span saved);
void purge_log_save(const purge_log *log, buffer *out);
void purge_log_destroy(purge_log *log);

/* A URL is its canonical host and its target: a purge covers both schemes, every port, and every
 * way of percent-encoding it. */
void purge_log_add_url(purge_log *log, span host, span target);
void purge_log_add_prefix(purge_log *log, span host, span target);

/* An unsafe request has changed this URL. Writes have a table of their own (see write_log.h), so
 * they push out no purge, and only purge_log_judge_writes sees them. */
void purge_log_add_write(purge_log *log, span host, span target);

/* As write_log_track and write_log_judge. */
void purge_log_track(purge_log *log, span host, span target);
purge_verdict purge_log_judge_writes(const purge_log *log, purge_stamp stamp, span host,
                                     span target, bool is_tracked);

/* Tags are parted by spaces, tabs or commas. */
void purge_log_add_tags(purge_log *log, span tags);
void purge_log_add_all(purge_log *log);

/* For purges that may have been missed: by every object so far, or by those below a serial. */
void purge_log_doubt_all(purge_log *log);
void purge_log_doubt_before(purge_log *log, uint64_t serial);

purge_stamp purge_log_now(const purge_log *log);

/* One load and a comparison, unless a purge has come since `stamp`. */
purge_verdict purge_log_judge(const purge_log *log, purge_stamp stamp, span host, span target,
                              span tags);
