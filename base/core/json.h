/* Conveniences over Jansson. Reading never fails: an absent member, one of another type, and any
 * member of NULL read as "" or 0. Nor does writing, whatever bytes a text holds. */
#pragma once

#include "base/core/span.h"

#include <jansson.h>

/* A JSON string of any bytes. Jansson's own constructors fail on text that is not UTF-8; here its
 * bytes beyond ASCII become U+FFFD. */
MUST_USE json_t *json_from_bytes(span text);

/* The same for a C string. NULL gives NULL, which `o*` in json_pack leaves out. */
MUST_USE static inline json_t *json_from_text(const char *text) {
    return text ? json_from_bytes(span_of(text)) : NULL;
}

static inline const char *member_text(const json_t *object, const char *key) {
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

static inline bool member_is(const json_t *object, const char *key, const char *text) {
    return strcmp(member_text(object, key), text) == 0;
}

/* A negative number reads as 0. */
static inline uint64_t member_number(const json_t *object, const char *key) {
    json_int_t number = json_integer_value(json_object_get(object, key));
    return number > 0 ? (uint64_t)number : 0;
}

static inline void member_set_number(json_t *object, const char *key, uint64_t number) {
    json_object_set_new(object, key, json_integer((json_int_t)number));
}

static inline void member_set_text(json_t *object, const char *key, const char *text) {
    json_object_set_new(object, key, json_from_text(text));
}
