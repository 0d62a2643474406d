/* Writes the reference for an option table. */
#pragma once

#include "base/config/option.h"
#include "base/core/buffer.h"

/* Appends Markdown: a heading and a table for `section` (NULL: the top level), then the same for
 * each section inside it. */
void option_manual_write(buffer *out, const char *section, const option_table *table);
