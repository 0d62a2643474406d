/* Reloads a proxy's config when asked, and renews its TLS files when they change. The reading is
 * done on a thread, so the admin endpoint goes on answering. A reload takes effect whole or not at
 * all; a renewal takes whichever files are good. Belongs to the main thread. */
#pragma once

#include "proxy/process.h"

typedef struct reloader reloader;

/* Serves POST /v1/reload. With `path` NULL the config has no file, and only what it names is read
 * again. */
reloader *reloader_start(proxy_process *process, const char *path);
void reloader_request(reloader *self);

/* Waits for a reading in progress, and replies 503 to the reload requests that wait. Accepts
 * NULL. */
void reloader_stop(reloader *self);
