/* Quantities as people write them. */
#pragma once

#include "base/core/fault.h"
#include "base/core/span.h"

/* `4096`, `16KiB`, `256mb`, `1.5G`. Every unit is a power of 1024, in either case. */
MUST_USE bool units_parse_size(span text, uint64_t *bytes, fault *why);

/* `500ms`, `30s`, `1.5m`, `2h`, `7d`, `1h30m`. Only 0 needs no unit. */
MUST_USE bool units_parse_duration(span text, uint64_t *duration_ms, fault *why);

typedef struct units_text {
    char text[32];
} units_text;

/* In the largest unit that leaves a whole number. */
units_text units_format_size(uint64_t bytes);
units_text units_format_duration(uint64_t duration_ms);
