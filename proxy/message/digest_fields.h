/* The fields that carry a digest of a body (RFC 9530, and the two that it replaces). */
#pragma once

#include "base/http/http_message.h"

bool digest_fields_include(span name);

/* For the head or the trailers of a reply whose body the proxy changes. */
void digest_fields_remove(http_fields *fields);
