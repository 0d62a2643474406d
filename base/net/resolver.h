/* Turns names into addresses. */
#pragma once

#include "base/event/loop.h"
#include "base/net/address.h"

enum { RESOLVED_MAX = 256 };

/* Sorted, with no repeats. */
typedef struct resolved {
    address items[RESOLVED_MAX];
    size_t count;
} resolved;

/* Blocks: for start-up and commands. */
MUST_USE bool resolver_lookup(const endpoint *name, resolved *out, fault *why);

/* Follows a name from a loop. Each look-up has a thread of its own, so that a slow name delays
 * no other. libuv's pool would not do: it has few threads, and the process waits for them at exit.
 */
typedef struct name_watch name_watch;

/* Called on the loop with the first answer and whenever the set changes. While look-ups fail it is
 * not called, so the last good set stays in use; the first failure is logged. A numeric host is
 * answered once, with no thread. It may stop the watch. */
typedef void name_watch_function(void *context, const resolved *answer);

name_watch *name_watch_start(event_loop *loop, const endpoint *name, uint64_t interval_ms,
                             name_watch_function *changed, void *context);

/* Whether the first look-up has ended, well or badly. */
bool name_watch_has_tried(const name_watch *follower);

/* Why the last look-up failed; NULL if it did not. */
const char *name_watch_problem(const name_watch *follower);
void name_watch_stop(name_watch *follower);
