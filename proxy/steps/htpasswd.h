/* The users of an htpasswd file: lines of `name:hash`, which may end in `:comment`. Blank lines and
 * those that begin with `#` are passed over. A hash that begins with `!` or `*` locks its user out.
 * Of two lines for one name the first counts, as in Apache and nginx. Never changes once read, so
 * any thread may use it. */
#pragma once

#include "base/core/arena.h"
#include "base/core/fault.h"

typedef struct htpasswd_user {
    span name;
    const char *hash; /* NULL if locked out */
    unsigned line;
} htpasswd_user;

typedef struct htpasswd {
    span text;                     /* from which it was parsed */
    ARRAY_OF(htpasswd_user) users; /* by name, then by line */

    /* One user's hash, or NULL if nobody has any. An unknown name is checked against it, so that
     * the time of a refusal does not tell which names exist. */
    const char *decoy_hash;
} htpasswd;

/* Both results lie in `arena`. A fault names the file and the line. */
MUST_USE const htpasswd *htpasswd_read(memory_arena *arena, const char *path, fault *why);
MUST_USE const htpasswd *htpasswd_parse(memory_arena *arena, const char *path, span text,
                                        fault *why);

/* NULL if there is no such user, or the user is locked out. */
const char *htpasswd_find_hash(const htpasswd *file, span name);
