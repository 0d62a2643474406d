#include "proxy/message/digest_fields.h"

static const span names[] = {SPAN_INIT("Content-Digest"), SPAN_INIT("Repr-Digest"),
                             SPAN_INIT("Digest"), SPAN_INIT("Content-MD5")};

bool digest_fields_include(span name) {
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (span_equal_nocase(name, names[i]))
            return true;
    return false;
}

void digest_fields_remove(http_fields *fields) {
    for (size_t i = 0; i < COUNT_OF(names); i++)
        http_fields_remove_named(fields, names[i]);
}
