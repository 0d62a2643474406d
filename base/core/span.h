/* A view of bytes that something else owns. Not NUL-terminated. Case means ASCII case. */
#pragma once

#include "base/core/compiler.h"

#include <string.h>

typedef struct span {
    const char *data;
    size_t size;
} span;

#define SPAN(literal) ((span){"" literal, sizeof(literal) - 1})
#define SPAN_INIT(literal)                                                                         \
    { "" literal, sizeof(literal) - 1 }

/* For printf's "%.*s". */
#define SPAN_ARG(text) (int)(text).size, ((text).data ? (text).data : "")

static inline span span_make(const void *data, size_t size) {
    return (span){data, size};
}

static inline span span_of(const char *text) {
    return (span){text, strlen(text)};
}

/* At most the first `count` bytes. */
static inline span span_first(span text, size_t count) {
    return (span){text.data, MIN(count, text.size)};
}

/* What follows the first `count` bytes; empty if there are fewer. */
static inline span span_after(span text, size_t count) {
    count = MIN(count, text.size);
    return count ? (span){text.data + count, text.size - count} : text;
}

static inline bool span_equal(span a, span b) {
    return a.size == b.size && (a.size == 0 || memcmp(a.data, b.data, a.size) == 0);
}

static inline bool span_starts_with(span text, span prefix) {
    return span_equal(span_first(text, prefix.size), prefix);
}

static inline char ascii_lower(char c) {
    return (char)(c >= 'A' && c <= 'Z' ? c + ('a' - 'A') : c);
}

static inline bool ascii_is_digit(char c) {
    return c >= '0' && c <= '9';
}

/* 0 to 15, or -1. */
int ascii_hex_value(char c);

bool span_equal_nocase(span a, span b);
bool span_starts_with_nocase(span text, span prefix);
bool span_ends_with(span text, span suffix);

/* All of `text` if it does not end with `suffix`. */
static inline span span_without_suffix(span text, span suffix) {
    return span_ends_with(text, suffix) ? span_first(text, text.size - suffix.size) : text;
}

static inline bool span_has(span text, char c) {
    return text.size > 0 && memchr(text.data, c, text.size) != NULL;
}

/* Without spaces, tabs and line ends on either side. */
span span_trim(span text);

/* Returns what stands before the first `separator` and leaves what follows it in `*rest`. With no
 * separator, returns everything and leaves `*rest` empty. */
span span_cut(span *rest, char separator);

/* Decimal digits only. Fails on anything else, on no digit and on overflow. */
MUST_USE bool span_to_u64(span digits, uint64_t *value);

typedef struct decimal_digits {
    char text[20];
} decimal_digits;

/* `value` in decimal, as a view of `digits`. */
span span_decimal(decimal_digits *digits, uint64_t value);
