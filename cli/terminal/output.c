#include "cli/terminal/output.h"

#include "base/system/file.h"

#include <fcntl.h>
#include <stdarg.h>
#include <unistd.h>

enum { COLUMNS_MAX = 80, COLUMN_GAP = 2 };

void output_make_printable(char *text) {
    for (uint8_t *at = (uint8_t *)text; *at; at++) {
        bool is_c1_control = at[0] == 0xc2 && at[1] >= 0x80 && at[1] < 0xa0;
        if (is_c1_control)
            at[1] = '?';
        if (is_c1_control || *at < ' ' || *at == 0x7f)
            *at = '?';
    }
}

void output_buffer(buffer *text) {
    fwrite(buffer_span(text).data, 1, buffer_size(text), stdout);
    buffer_free(text);
}

bool output_file(const char *path, span bytes, fault *why) {
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
    bool written =
        (fd >= 0 && file_write_all(fd, bytes)) || fault_set_errno(why, "cannot write %s", path);
    if (fd >= 0)
        close(fd);
    return written;
}

void output_json(const json_t *value) {
    json_dumpf(value, stdout, JSON_ENCODE_ANY | JSON_REAL_PRECISION(10));
    putchar('\n');
}

void output_table_cell(output_table *table, const char *format, ...) {
    char cell[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cell, sizeof cell, format, arguments);
    va_end(arguments);
    output_make_printable(cell);
    buffer_append(&table->cells, span_make(cell, strlen(cell) + 1));
}

void output_table_heading(output_table *table, const char *titles) {
    for (span rest = span_of(titles); rest.size > 0;) {
        span title = span_cut(&rest, '\t');
        output_table_cell(table, "%.*s", SPAN_ARG(title));
    }
}

void output_table_print(output_table *table, const char *indent) {
    size_t widths[COLUMNS_MAX] = {0};
    ASSERT(table->columns > 0 && table->columns <= COLUMNS_MAX);

    span rest = buffer_span(&table->cells);
    for (size_t column = 0; rest.size > 0; column = (column + 1) % table->columns) {
        size_t width = span_cut(&rest, '\0').size;
        widths[column] = MAX(widths[column], width);
    }

    rest = buffer_span(&table->cells);
    while (rest.size > 0) {
        size_t padding = 0;
        fputs(indent, stdout);
        for (size_t column = 0; column < table->columns; column++) {
            span cell = span_cut(&rest, '\0');
            if (cell.size > 0) {
                printf("%*s%.*s", (int)padding, "", SPAN_ARG(cell));
                padding = 0;
            }
            padding += widths[column] - cell.size + COLUMN_GAP;
        }
        putchar('\n');
    }
    buffer_free(&table->cells);
}
