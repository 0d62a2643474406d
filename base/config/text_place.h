/* Positions in the text of a file, for error messages. */
#pragma once

#include "base/core/span.h"

/* Both count from 1. */
typedef struct text_place {
    unsigned line, column;
} text_place;

/* The line with this number, without its newline; empty past the end of `text`. */
span text_line(span text, unsigned number);
