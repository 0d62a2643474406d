/* The top-level config keys, which every role reads. */
#pragma once

#include "base/config/config.h"
#include "base/telemetry/log.h"

enum { UPGRADE_TIMEOUT_MAX_MS = 10 * 60 * 1000 };

typedef struct node_options {
    const char *name;
    uint64_t workers;
    const char *user, *group;
    log_level log_level;
    uint64_t drain_timeout_ms, upgrade_timeout_ms;
    bool openssl_provider;
} node_options;

extern const option_table node_option_table;

/* Also refuses unknown top-level keys, and works out the defaults that depend on the machine.
 * The first call in a process starts the OpenSSL provider, because loading the other sections makes
 * TLS contexts, which must find it in place. */
void node_options_load(config *file, node_options *options);

/* Adds a fault to `file` for each key that only a restart can change. A number of workers that the
 * file does not give stays as it is. */
void node_options_check_reload(config *file, const node_options *running, node_options *wanted);
