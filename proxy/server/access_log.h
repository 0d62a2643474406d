/* Makes the lines of the access logs. Runs on the request's worker. */
#pragma once

#include "proxy/pipeline/access_log_options.h"
#include "proxy/tls/server.h"

typedef struct access_entry {
    request *req;
    span target;          /* as it was sent */
    const tls_facts *tls; /* NULL without TLS */
    unsigned status;

    uint64_t bytes_sent, bytes_received, duration_us, wall_ms;
} access_entry;

/* To `log->file`, which is open. Never waits. */
void access_log_write(const access_log_options *log, const access_entry *entry);
