/* Header fields from text, for tests. */
#pragma once

#include "base/http_message.h"

/* `lines` is like "Name: value\nName: value". */
static inline http_fields fields_from(arena *pool, const char *lines) {
    http_fields fields = {0};
    for (span rest = span_of(lines); rest.size > 0;) {
        span value = span_cut(&rest, '\n'), name = span_cut(&value, ':');
        http_fields_add_named(&fields, pool, name, span_trim(value));
    }
    return fields;
}
