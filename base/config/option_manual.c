#include "base/config/option_manual.h"

#include "base/core/arena.h"

static void write_type(buffer *out, const option *row) {
    static const char *const names[] = {
        [OPTION_BOOL] = "boolean",    [OPTION_NUMBER] = "integer",    [OPTION_REAL] = "number",
        [OPTION_SIZE] = "size",       [OPTION_DURATION] = "duration", [OPTION_TEXT] = "text",
        [OPTION_PATH] = "path",       [OPTION_ADDRESS] = "address",   [OPTION_ENDPOINT] = "address",
        [OPTION_NETWORK] = "network", [OPTION_PAIRS] = "mapping",     [OPTION_SECTION] = "section",
        [OPTION_FOREIGN] = "section",
    };
    if (row->list)
        buffer_append(out, row->named ? SPAN("names, each with a ") : SPAN("list of "));
    if (row->type == OPTION_CHOICE)
        for (size_t i = 0; row->choices[i]; i++)
            buffer_printf(out, "%s`%s`", i > 0 ? ", " : "", row->choices[i]);
    else
        buffer_append(out, span_of(row->custom ? row->custom->type_name : names[row->type]));
}

static void write_rows(buffer *out, const option_table *table) {
    for (const option *row = table->rows; row < table->rows + table->count; row++) {
        if (row->type == OPTION_INLINE) {
            write_rows(out, row->table);
            continue;
        }
        buffer_printf(out, "| `%s` | ", row->key);
        write_type(out, row);
        if (row->fallback)
            buffer_printf(out, " | `%s` | ", row->fallback);
        else
            buffer_printf(out, " | %s | ",
                          row->required              ? "required"
                          : row->type == OPTION_BOOL ? "`false`"
                                                     : "");
        for (const char *at = row->help; *at; at++)
            buffer_append(out, *at == '|' ? SPAN("\\|") : span_make(at, 1));
        buffer_append(out, SPAN(" |\n"));
    }
}

static void write_inner_sections(buffer *out, const char *section, const option_table *table) {
    for (const option *row = table->rows; row < table->rows + table->count; row++) {
        memory_arena names = {0};
        if (row->type == OPTION_INLINE)
            write_inner_sections(out, section, row->table);
        else if (row->type == OPTION_SECTION)
            option_manual_write(out,
                                arena_printf(&names, "%s%s%s%s", section ? section : "",
                                             section ? "." : "", row->key,
                                             row->named  ? ".NAME"
                                             : row->list ? "[]"
                                                         : "")
                                    .data,
                                row->table);
        arena_free(&names);
    }
}

void option_manual_write(buffer *out, const char *section, const option_table *table) {
    if (section)
        buffer_printf(out, "\n%s `%s`\n\n", strchr(section, '.') ? "###" : "##", section);
    else
        buffer_append(out, SPAN("\n## Top level\n\n"));
    if (table->shorthand)
        buffer_printf(out, "A plain value in place of this section sets `%s`.\n\n",
                      table->shorthand);
    buffer_append(out, SPAN("| Key | Type | Default | Meaning |\n|---|---|---|---|\n"));
    write_rows(out, table);
    write_inner_sections(out, section, table);
}
