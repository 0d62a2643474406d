/* Reads members of JSON objects that others wrote. An absent member, one of another type, and any
 * member of NULL read as "" or 0. */
#pragma once

#include "base/core/span.h"

#include <jansson.h>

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
    json_object_set_new(object, key, json_string(text));
}
