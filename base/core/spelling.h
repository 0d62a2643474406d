/* Guesses which known word a misspelt one was meant to be. No I/O. */
#pragma once

#include "base/core/span.h"

typedef struct spelling {
    span written;
    const char *best; /* NULL until a word that is close enough has been offered */
    size_t edits;     /* that a word must beat */
} spelling;

spelling spelling_start(span written);

/* `known` is not copied. Case is ignored; of two words equally close, the first wins. */
void spelling_offer(spelling *guess, const char *known);
