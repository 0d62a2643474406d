/* The fields that say who the client is, which only the proxy may set. No I/O. */
#pragma once

#include "base/http/http_message.h"

/* Whether a field from a client has such a name, in any spelling that an origin might accept. */
bool field_is_forged(const http_field *field);
void forged_fields_remove(http_fields *fields);
