/* The headers that a site or route sets, changes and removes. No I/O. */
#pragma once

#include "proxy/message/template.h"

typedef struct header_replacement {
    const char *name;
    const regex *from;
    text_template to; /* its captures are those of `from` */
} header_replacement;

/* A line of `set` or `add`. */
typedef struct header_line {
    http_name id;
    span name;
    text_template value;
} header_line;

typedef struct header_edits {
    option_texts remove;
    ARRAY_OF(header_replacement) replace;
    option_pairs set, add;
    ARRAY_OF(header_line) lines;      /* `set` and then `add`; see header_edits_prepare */
    const struct header_edits *outer; /* for a route: its site's edits, which apply first */
} header_edits;

extern const option_table header_edit_table;

/* Finds the variables in the values. `group_count` is that of the route's regex, or 0. */
void header_edits_prepare(config *file, header_edits *edits, unsigned group_count);

/* Variables are read from `req`, whose arena the fields grow in. A line that they leave empty is
 * not sent. */
void header_edits_apply(const header_edits *edits, http_fields *fields, request *req);

/* What `replace` makes of one value. `data` is NULL if it drops the line. */
span header_edits_replace(const header_edits *edits, span name, span value, request *req);

/* Whether they set, replace or remove this name. */
bool header_edits_touch(const header_edits *edits, span name);

/* The last value that they set or add under this name, as written; NULL if there is none. */
const char *header_edits_last_value(const header_edits *edits, span name);

bool header_edits_are_empty(const header_edits *edits);
