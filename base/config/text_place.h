/* Positions in the text of a file, for error messages. */
#pragma once

#include "base/core/span.h"

typedef struct text_place {
    unsigned line, column; /* both count from 1 */
    unsigned file;         /* 0 for the config's own; the files that it includes count from 1 */
} text_place;

/* The line with this number, without its newline; empty past the end of `text`. */
span text_line(span text, unsigned number);
