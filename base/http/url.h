/* The parts of URLs (RFC 3986). No I/O. */
#pragma once

#include "base/core/arena.h"

/* Views of the text that was split. */
typedef struct url {
    span scheme, authority;
    span target; /* path and query, with no fragment; may be empty or begin with '?' */
} url;

/* Splits `scheme://authority...`. Fails on any other form, and on a user name. */
MUST_USE bool url_split(span text, url *parts);

/* Splits `host[:port]`; an IPv6 host keeps its brackets, and `*port` is 0 if absent. Fails on a
 * character that no host may hold. */
MUST_USE bool url_split_authority(span authority, span *host, uint16_t *port);

/* The host in lower case with no final dot. May return the same view. */
span url_canonical_host(memory_arena *arena, span host);

/* Undoes percent-encoding. Fails on a '%' without two hex digits. May return the same view. */
MUST_USE bool url_decode(memory_arena *arena, span text, span *decoded);

/* The byte that an escape at the start of `text` stands for, or -1. */
int url_escaped_byte(span text);

/* RFC 3986 §5.2.4, for a path that begins with '/'. May return the same view. */
span url_remove_dot_segments(memory_arena *arena, span path);
