/* HTTP's dates (RFC 9110 §5.6.7), as seconds since 1970. */
#pragma once

#include "base/core/arena.h"

/* Takes all three forms. `now_s` gives a two-digit year its century. */
MUST_USE bool http_date_parse(span text, int64_t now_s, int64_t *seconds);
span http_date_format(memory_arena *arena, int64_t seconds);
