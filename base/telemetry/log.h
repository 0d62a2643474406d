/* The process's log, on stderr: `TIME LEVEL message`, one line an event. Control characters are
 * escaped, so text from the network cannot forge a line. Any thread may log. */
#pragma once

#include "base/core/compiler.h"

#include <stdatomic.h>

typedef enum log_level { LOG_DEBUG, LOG_INFO, LOG_WARNING, LOG_ERROR, LOG_SILENT } log_level;

/* Between these two calls, lines are written by a thread and logging never waits. Make both while
 * no other thread logs. */
void log_start(void);
void log_stop(void);

/* Warns that a write to a log failed with this errno. It is a line_writer_failed. */
void log_lost_lines(int error);

void log_set_level(log_level least);
void log_write(log_level level, const char *format, ...) PRINTF_LIKE(2, 3);

#define log_debug(...) log_write(LOG_DEBUG, __VA_ARGS__)
#define log_info(...) log_write(LOG_INFO, __VA_ARGS__)
#define log_warning(...) log_write(LOG_WARNING, __VA_ARGS__)
#define log_error(...) log_write(LOG_ERROR, __VA_ARGS__)

/* Lets one line through every ten seconds; that line says how many were held back. */
typedef struct log_limit {
    _Atomic uint64_t next_ms, held_back;
} log_limit;

void log_write_limited(log_limit *limit, log_level level, const char *format, ...)
    PRINTF_LIKE(3, 4);

/* For messages that a client or peer can trigger at will. Each call site has its own rate limit. */
#define log_limited(level, ...)                                                                    \
    do {                                                                                           \
        static log_limit site_limit;                                                               \
        log_write_limited(&site_limit, level, __VA_ARGS__);                                        \
    } while (0)
