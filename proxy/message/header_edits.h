/* The headers that a site or route sets and removes. No I/O. */
#pragma once

#include "base/config/option.h"
#include "base/http/http_message.h"

typedef struct header_edits {
    option_texts remove;
    option_pairs set, add;
    const struct header_edits *outer; /* for a route: its site's edits, which apply first */
} header_edits;

extern const option_table header_edit_table;

void header_edits_apply(const header_edits *edits, http_fields *fields, memory_arena *arena);

/* Whether they set or remove this name. */
bool header_edits_touch(const header_edits *edits, span name);

bool header_edits_are_empty(const header_edits *edits);
