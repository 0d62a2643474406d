/* What commands print. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/fault.h"

#include <jansson.h>
#include <stdio.h>

/* Replaces control characters, so that text from outside cannot steer a terminal. */
void output_make_printable(char *text);

/* Writes `text` to stdout and frees it. */
void output_buffer(buffer *text);

/* Makes or replaces a file. */
MUST_USE bool output_file(const char *path, span bytes, fault *why);

/* Writes `value` to stdout as one line. */
void output_json(const json_t *value);

/* Rows of cells, to be printed in aligned columns. Set `columns`; the rest starts as zero. */
typedef struct output_table {
    size_t columns;
    buffer cells; /* each ends with a NUL */
} output_table;

void output_table_cell(output_table *table, const char *format, ...) PRINTF_LIKE(2, 3);

/* Adds one cell for each part of `titles`, which is split at tabs. */
void output_table_heading(output_table *table, const char *titles);

/* Prints to stdout and frees the cells. */
void output_table_print(output_table *table, const char *indent);
