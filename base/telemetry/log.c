#include "base/telemetry/log.h"

#include "base/core/clock.h"
#include "base/system/file.h"
#include "base/telemetry/line_writer.h"
#include "base/telemetry/metrics.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

enum { MESSAGE_BYTES = 2048, LIMIT_INTERVAL_MS = 10000 };

METRIC_COUNTER(lines_dropped, METRICS_COMMON, "tlsfarm_log_lines_dropped_total",
               "Log lines dropped because stderr did not take them in time.");

static _Atomic log_level least_level = LOG_INFO;
static line_writer *_Atomic writer;

void log_start(void) {
    int fd = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 3);
    if (fd >= 0)
        writer = line_writer_start(fd, MIB, log_lost_lines);
}

void log_stop(void) {
    line_writer *stopped = atomic_exchange(&writer, NULL);
    if (stopped)
        line_writer_stop(stopped);
}

void log_lost_lines(int error) {
    log_limited(LOG_WARNING, "log lines were lost: %s", strerror(error));
}

void log_set_level(log_level least) {
    least_level = least;
}

static void append_heading(buffer *line, log_level level) {
    static const char *const names[] = {"debug", "info", "warning", "error", ""};
    uint64_t now_ms = clock_wall_ms();
    time_t seconds = (time_t)(now_ms / 1000);
    struct tm parts;
    char stamp[32];
    strftime(stamp, sizeof stamp, "%Y-%m-%dT%H:%M:%S", gmtime_r(&seconds, &parts));
    buffer_printf(line, "%s.%03uZ %s ", stamp, (unsigned)(now_ms % 1000), names[level]);
}

PRINTF_LIKE(3, 0)
static void write_line(log_level level, uint64_t held_back, const char *format, va_list arguments) {
    int saved_errno = errno;
    char message[MESSAGE_BYTES];
    vsnprintf(message, sizeof message, format, arguments);

    buffer line = {0};
    append_heading(&line, level);
    for (const char *at = message; *at; at++) {
        if ((uint8_t)*at < ' ' || *at == 0x7f)
            buffer_append_escaped(&line, span_make(at, 1));
        else
            buffer_append(&line, span_make(at, 1));
    }
    if (held_back > 0)
        buffer_printf(&line, " (%" PRIu64 " more like this were not logged)", held_back);
    buffer_append(&line, SPAN("\n"));

    line_writer *queue = writer;
    if (!(queue ? line_writer_add(queue, buffer_span(&line))
                : file_write_all(STDERR_FILENO, buffer_span(&line))))
        metric_add(&lines_dropped, 1);
    buffer_free(&line);
    errno = saved_errno;
}

void log_write(log_level level, const char *format, ...) {
    if (level < least_level)
        return;
    va_list arguments;
    va_start(arguments, format);
    write_line(level, 0, format, arguments);
    va_end(arguments);
}

void log_write_limited(log_limit *limit, log_level level, const char *format, ...) {
    if (level < least_level)
        return;
    uint64_t now_ms = clock_monotonic_ms(), next_ms = limit->next_ms;
    if (now_ms < next_ms ||
        !atomic_compare_exchange_strong(&limit->next_ms, &next_ms, now_ms + LIMIT_INTERVAL_MS)) {
        limit->held_back++;
        return;
    }
    va_list arguments;
    va_start(arguments, format);
    write_line(level, atomic_exchange(&limit->held_back, 0), format, arguments);
    va_end(arguments);
}
