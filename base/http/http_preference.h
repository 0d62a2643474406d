/* Reads one member of a weighted list, such as Accept-Encoding (RFC 9110 §12.4.2). */
#pragma once

#include "base/core/span.h"

enum { HTTP_WEIGHT_FULL = 1000 };

typedef struct http_preference {
    span token;
    unsigned weight; /* in thousandths */
} http_preference;

/* Fails on a malformed weight, and on any other parameter. */
MUST_USE bool http_preference_parse(span member, http_preference *parsed);
