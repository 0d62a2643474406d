#include "base/core/span.h"

int ascii_hex_value(char c) {
    if (ascii_is_digit(c))
        return c - '0';
    c = ascii_lower(c);
    return c >= 'a' && c <= 'f' ? c - 'a' + 10 : -1;
}

bool span_equal_nocase(span a, span b) {
    if (a.size != b.size)
        return false;
    for (size_t i = 0; i < a.size; i++)
        if (a.data[i] != b.data[i] && ascii_lower(a.data[i]) != ascii_lower(b.data[i]))
            return false;
    return true;
}

bool span_starts_with_nocase(span text, span prefix) {
    return span_equal_nocase(span_first(text, prefix.size), prefix);
}

bool span_ends_with(span text, span suffix) {
    return text.size >= suffix.size &&
           span_equal(span_after(text, text.size - suffix.size), suffix);
}

static bool is_blank(char c) {
    return c == ' ' || c == '\t' || c == '\r' || c == '\n';
}

span span_trim(span text) {
    while (text.size > 0 && is_blank(text.data[0]))
        text = span_after(text, 1);
    while (text.size > 0 && is_blank(text.data[text.size - 1]))
        text.size--;
    return text;
}

span span_cut(span *rest, char separator) {
    const char *found = rest->size ? memchr(rest->data, separator, rest->size) : NULL;
    span before = found ? span_first(*rest, (size_t)(found - rest->data)) : *rest;
    *rest = span_after(*rest, before.size + 1);
    return before;
}

bool span_to_u64(span digits, uint64_t *value) {
    uint64_t sum = 0;
    for (size_t i = 0; i < digits.size; i++)
        if (!ascii_is_digit(digits.data[i]) || __builtin_mul_overflow(sum, 10, &sum) ||
            __builtin_add_overflow(sum, digits.data[i] - '0', &sum))
            return false;
    *value = sum;
    return digits.size > 0;
}

span span_decimal(decimal_digits *digits, uint64_t value) {
    char *end = digits->text + sizeof digits->text, *at = end;
    do
        *--at = (char)('0' + value % 10);
    while (value /= 10);
    return span_make(at, (size_t)(end - at));
}
