/* The access log. Workers format their lines; a thread of its own writes them. The main thread
 * opens and closes it. All zero is a log that is off. */
#pragma once

#include "base/config/option.h"
#include "base/telemetry/line_writer.h"
#include "proxy/message/request.h"
#include "proxy/tls/server.h"

typedef enum access_log_format { ACCESS_LOG_COMBINED, ACCESS_LOG_JSON } access_log_format;

typedef struct access_log_options {
    const char *path; /* NULL: off */
    access_log_format format;
} access_log_options;

extern const option_table access_log_option_table;

typedef struct access_log {
    line_writer *writer;
} access_log;

/* Opens the file, if `options` name one; lines not yet written go there. A failure changes nothing.
 */
MUST_USE bool access_log_open(access_log *log, const access_log_options *options, fault *why);
void access_log_close(access_log *log);

typedef struct access_entry {
    const request *req;
    span target;          /* as it was sent */
    const tls_facts *tls; /* NULL without TLS */
    unsigned status;

    uint64_t bytes_sent, bytes_received, duration_us, wall_ms;
} access_entry;

/* Never waits; a line that finds the queue full is dropped and counted. */
void access_log_write(access_log *log, access_log_format format, const access_entry *entry);
