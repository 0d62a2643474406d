/* The proxy role. */
#pragma once

#include "base/runtime/service.h"

/* Where the config comes from: a file, or with `path` NULL, `text` under the name `name`. */
typedef struct proxy_source {
    const char *path;
    const char *name;
    span text;
} proxy_source;

/* Runs until it has been told to stop, and has drained. */
exit_status proxy_run(const proxy_source *source);

/* Loads the shared keys, the `proxy` section and every file that they name, as a start would. */
void proxy_check(config *file);
