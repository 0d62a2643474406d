#include "base/core/units.h"

#include <inttypes.h>
#include <stdio.h>

typedef struct unit {
    const char *name;       /* as we write it */
    const char *also_known; /* parted by spaces */
    uint64_t factor;
} unit;

/* Largest first. */
static const unit size_units[] = {
    {"TiB", "t tb ti", 1024 * GIB}, {"GiB", "g gb gi", GIB}, {"MiB", "m mb mi", MIB},
    {"KiB", "k kb ki", KIB},        {"B", "byte bytes", 1},  {NULL, NULL, 0},
};
static const unit duration_units[] = {
    {"d", "day days", 86400000},
    {"h", "hr hrs hour hours", 3600000},
    {"m", "min mins minute minutes", 60000},
    {"s", "sec secs second seconds", 1000},
    {"ms", "msec", 1},
    {NULL, NULL, 0},
};

/* Far above any real setting, and low enough that sums and microseconds cannot overflow. */
static const double LARGEST = 0x1p52;

/* 0 for an unknown unit. */
static uint64_t factor_of(const unit *units, span name) {
    for (; units->name; units++) {
        if (span_equal_nocase(name, span_of(units->name)))
            return units->factor;
        for (span others = span_of(units->also_known); others.size > 0;)
            if (span_equal_nocase(name, span_cut(&others, ' ')))
                return units->factor;
    }
    return 0;
}

/* Takes a decimal number and the letters after it from `*rest`. */
static bool take_quantity(span *rest, double *number, span *unit_name) {
    double place = 0; /* of the next digit, once past the point */
    size_t i = 0, digits = 0;
    for (*number = 0; i < rest->size; i++) {
        char c = rest->data[i];
        if (c == '.' && place == 0) {
            place = 0.1;
        } else if (ascii_is_digit(c)) {
            *number = place > 0 ? *number + (c - '0') * place : *number * 10 + (c - '0');
            place /= 10;
            digits++;
        } else {
            break;
        }
    }
    *rest = span_trim(span_after(*rest, i));
    for (i = 0; i < rest->size && ascii_lower(rest->data[i]) >= 'a';)
        i++;
    *unit_name = span_first(*rest, i);
    *rest = span_trim(span_after(*rest, i));
    return digits > 0;
}

static bool round_total(span text, double total, uint64_t *value, fault *why) {
    if (total > LARGEST)
        return fault_set(why, "'%.*s' is too large", SPAN_ARG(text));
    total += 0.5;
    *value = (uint64_t)total;
    return true;
}

bool units_parse_size(span text, uint64_t *bytes, fault *why) {
    span rest = span_trim(text), name;
    double number;
    bool ok = take_quantity(&rest, &number, &name) && rest.size == 0;
    uint64_t factor = name.size ? factor_of(size_units, name) : !span_has(text, '.');
    if (!ok || factor == 0)
        return fault_set(why, "'%.*s' is not a size; write one like 512KiB, 256MiB or 10GiB",
                         SPAN_ARG(text));
    return round_total(text, number * (double)factor, bytes, why);
}

bool units_parse_duration(span text, uint64_t *duration_ms, fault *why) {
    span rest = span_trim(text), name;
    double total = 0, number;
    do {
        bool ok = take_quantity(&rest, &number, &name);
        bool bare = ok && name.size == 0 && rest.size == 0 && total == 0;
        if (bare && number > 0)
            return fault_set(why,
                             "the duration '%.*s' has no unit; write %gs, or use ms, m, h or d",
                             SPAN_ARG(text), number);
        uint64_t factor = bare ? 1 : factor_of(duration_units, name);
        if (!ok || factor == 0)
            return fault_set(why, "'%.*s' is not a duration; write one like 500ms, 30s or 2h",
                             SPAN_ARG(text));
        total += number * (double)factor;
    } while (rest.size > 0);
    return round_total(text, total, duration_ms, why);
}

static units_text format_in(const unit *units, uint64_t value) {
    units_text out = {"0"};
    while (value % units->factor != 0)
        units++;
    if (value > 0)
        snprintf(out.text, sizeof out.text, "%" PRIu64 "%s", value / units->factor, units->name);
    return out;
}

units_text units_format_size(uint64_t bytes) {
    return format_in(size_units, bytes);
}

units_text units_format_duration(uint64_t duration_ms) {
    return format_in(duration_units, duration_ms);
}
