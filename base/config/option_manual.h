/* Writes the reference for option tables, in Markdown. */
#pragma once

#include "base/config/option.h"
#include "base/core/buffer.h"

typedef struct manual_section {
    const char *name; /* NULL for the top level */
    const option_table *table;
} manual_section;

/* Appends a heading and a table of keys for each section, and for each section inside those. An
 * option table that is used in several places is printed once, and the other places link to it. */
void option_manual_write(buffer *out, const manual_section *sections, size_t count);
