/* Keeps a target to itself, whatever names, paths and addresses an input holds. The linker sends
 * the product's calls to fence.c (see mk/fuzz.mk). While the fence is up:
 *
 * - any path means the file of the same last name in a scratch folder, which goes at exit;
 * - no host, user, group or environment variable exists;
 * - a connection to any address reaches the target itself, or is refused.
 *
 * So that a failure repeats, and comes soon, secrets are the same in each run and syncs are free.
 */
#pragma once

#include "base/core/span.h"

/* Declares both ends of a call that the linker diverts, and begins our definition. It must start a
 * line of fence.c, or of one of a target's own files if only that target diverts the call. */
#define WRAP(type, name, ...)                                                                      \
    type __real_##name(__VA_ARGS__); /* NOLINT(bugprone-macro-parentheses): a type takes none */   \
    type __wrap_##name(__VA_ARGS__); /* NOLINT(bugprone-macro-parentheses) */                      \
    type __wrap_##name(__VA_ARGS__)  /* NOLINT(bugprone-macro-parentheses) */

void fence_raise(void);
void fence_lower(void);

/* For calls that do not pass the fence. Valid until this is next called. */
const char *fence_path(const char *name);

/* Makes or replaces a scratch file, with mode 0600. */
void fence_write_file(const char *name, span bytes);

/* `answer` takes over the far end of each connection, or returns false to refuse it. */
void fence_answer_calls(bool (*answer)(int fd));

/* Moves the monotonic clock on. */
void fence_skip_time(uint64_t duration_ms);
