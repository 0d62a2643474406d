/* Header fields from text, for tests. */
#pragma once

#include "base/http/http_message.h"

/* `lines` is like "Name: value\nName: value". */
static inline http_fields fields_from(memory_arena *arena, const char *lines) {
    http_fields fields = {0};
    for (span rest = span_of(lines); rest.size > 0;) {
        span value = span_cut(&rest, '\n'), name = span_cut(&value, ':');
        http_fields_add_named(&fields, arena, name, span_trim(value));
    }
    return fields;
}
