/* The endpoint that every role serves: /ready, /metrics, the status page, /v1/status, /v1/drain,
 * /v1/reload, /v1/upgrade, the routes that modules add, and HAProxy's agent check. The role owns
 * it. Everything here, callbacks included, runs on the loop that it was opened on.
 *
 * With no `admin` section it listens only on the process's socket (base/net/process_socket.h), and
 * every call still works, so callers need no test. */
#pragma once

#include "admin/options.h"
#include "admin/request.h"
#include "admin/role.h"
#include "base/core/buffer.h"
#include "base/event/loop.h"

typedef struct admin admin;

/* Binds, so call it before dropping privileges. Keeps no pointer into its arguments. */
MUST_USE admin *admin_open(event_loop *loop, const admin_options *options, const admin_role *role,
                           fault *why);

/* A successor has the listeners. Each connection ends after its next reply, or soon if it is idle.
 */
void admin_retire(admin *server);

/* After that, and once the loop has stopped: runs it for a moment more if calls are under way, so
 * that none is cut off. Otherwise does nothing. Accepts NULL. */
void admin_finish_calls(admin *server);

/* Sends what it can of the queued replies, and frees the endpoint. Requests that handlers still
 * hold stay valid, and must still be answered. Accepts NULL. */
void admin_close(admin *server);

/* The two halves of a reload. The first adds a fault to `file` for each key that only a restart can
 * change; the second takes up the new token and certificates, and cannot fail. */
void admin_check_reload(const admin *server, config *file, const admin_options *options);
void admin_reload(admin *server, const admin_options *options);

/* In place of admin_reload: logs the faults of `file`, and reports the refusal until a reload
 * succeeds. */
void admin_refuse_reload(admin *server, config *file);

/* Called with a whole, authorized request, which it must answer now or later. */
typedef void admin_handler(void *context, admin_request *req);

/* A `path` that ends in '*' matches whatever begins with the rest of it. Paths under /v1/ need the
 * token. A GET route serves HEAD too. Of two routes that match, the later wins. Both strings are
 * constants. Other paths get 404, other methods 405, and bodies above ADMIN_BODY_LIMIT 413. */
void admin_add_route(admin *server, const char *method, const char *path, admin_handler *handler,
                     void *context);

void admin_add_reporter(admin *server, const admin_reporter *reporter);
void admin_add_assessor(admin *server, admin_assessor *assess, void *context);

/* What this node tells the other members of itself: the brief of summary.h, and its `version`,
 * `state`, `load` and `uptime_s`. */
MUST_USE json_t *admin_brief(admin *server);
