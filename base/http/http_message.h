/* The head of a request or response, the same for every HTTP version. It owns nothing: its text
 * and arrays lie in an arena or in something that outlives it. */
#pragma once

#include "base/core/arena.h"
#include "base/http/http_name.h"

typedef struct http_field {
    http_name id;
    span name, value;
} http_field;

/* In the order received. All zero is empty. */
typedef struct http_fields {
    http_field *items;
    size_t count, capacity;
} http_fields;

typedef enum http_version { HTTP_1_1, HTTP_1_0, HTTP_2, HTTP_3 } http_version;

#define HTTP_LENGTH_UNKNOWN UINT64_MAX

typedef struct http_head {
    span method, target; /* of a request */
    unsigned status;     /* of a response */
    span reason;         /* of a response; if empty, the usual one is written */
    http_version version;

    /* Framing is never among the fields: readers take Content-Length and Transfer-Encoding out and
     * writers put in their own. In the reply to a HEAD this is the length that a GET would have. */
    uint64_t content_length; /* HTTP_LENGTH_UNKNOWN if none was stated, also with no body */
    http_fields fields;
} http_head;

/* The first field of that name, or NULL. */
const http_field *http_fields_find(const http_fields *fields, http_name id);

/* The first value of that name; `data` is NULL if there is none. */
span http_fields_get(const http_fields *fields, http_name id);

/* Every line of that name joined by ", " (Cookie by "; "), in `arena` if there are several; `data`
 * is NULL if none.
 */
span http_fields_joined(const http_fields *fields, memory_arena *arena, span name);

/* Neither name nor value is copied. */
void http_fields_append(http_fields *fields, memory_arena *arena, http_field field);
void http_fields_add(http_fields *fields, memory_arena *arena, http_name id, span value);
void http_fields_add_named(http_fields *fields, memory_arena *arena, span name, span value);

/* Replaces every line of that name. */
void http_fields_set(http_fields *fields, memory_arena *arena, http_name id, span value);
void http_fields_remove(http_fields *fields, http_name id);
void http_fields_remove_named(http_fields *fields, span name);

/* Removes Connection, the fields that it names, and the others of RFC 9110 §7.6.1. */
void http_fields_remove_hop_by_hop(http_fields *fields);

bool http_name_is_hop_by_hop(http_name id);

/* Whether any line of that name lists `token`, in any case. */
bool http_fields_have_token(const http_fields *fields, http_name id, span token);

/* Deep copies, which depend on `arena` alone. */
http_fields http_fields_copy(const http_fields *fields, memory_arena *arena);
http_head http_head_copy(const http_head *head, memory_arena *arena);

/* Takes the next element of a comma-separated list from `*rest`, trimmed. Skips empty elements and
 * keeps quoted strings whole. False at the end. */
bool http_list_next(span *rest, span *element);

/* RFC 9110 §5.6.2 and §5.5. */
bool http_is_token(span text);
bool http_is_field_value(span text);

/* Whether a request line can carry it: no space, control character or fragment. */
bool http_is_target(span text);

/* RFC 9110 §9.2. */
bool http_method_is_safe(span method);
bool http_method_is_idempotent(span method);

/* False for 1xx, 204 and 304. */
bool http_status_allows_body(unsigned status);
span http_status_reason(unsigned status);

/* Whether this Content-Type is that of server-sent events. */
static inline bool http_type_is_event_stream(span content_type) {
    return span_starts_with_nocase(content_type, SPAN("text/event-stream"));
}

/* As logs write it, such as "HTTP/2.0". */
span http_version_name(http_version version);
