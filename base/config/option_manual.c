#include "base/config/option_manual.h"

#include "base/core/arena.h"

/* The section under whose heading an option table is printed. */
typedef struct table_home {
    const option_table *table;
    const option *row; /* the first that uses the table */
    const char *section;
    struct table_home *next;
} table_home;

typedef struct manual {
    buffer *out;
    memory_arena arena;
    table_home *homes;
} manual;

/* The home of the row's table, which becomes `section` if the table has none yet. */
static const table_home *home_of(manual *page, const option *row, const char *section) {
    table_home *home = page->homes;
    while (home && home->table != row->table)
        home = home->next;
    if (!home) {
        home = ARENA_NEW(&page->arena, table_home);
        *home = (table_home){row->table, row, section, page->homes};
        page->homes = home;
    }
    return home;
}

static const char *inner_name(manual *page, const char *section, const option *row) {
    const char *suffix = row->named ? ".NAME" : row->list ? "[]" : "";
    return arena_printf(&page->arena, "%s%s%s%s", section ? section : "", section ? "." : "",
                        row->key, suffix)
        .data;
}

/* The part of a link that leads to a section. A heading's anchor leaves out its punctuation. */
static void write_target(buffer *out, const char *section) {
    buffer_append(out, SPAN("(#"));
    for (const char *at = section; *at; at++)
        if (!strchr(".[]", *at))
            buffer_printf(out, "%c", ascii_lower(*at));
    buffer_append(out, SPAN(")"));
}

static void write_type(manual *page, const char *section, const option *row) {
    static const char *const names[] = {
        [OPTION_BOOL] = "boolean",    [OPTION_NUMBER] = "integer",    [OPTION_REAL] = "number",
        [OPTION_SIZE] = "size",       [OPTION_DURATION] = "duration", [OPTION_TEXT] = "text",
        [OPTION_PATH] = "path",       [OPTION_ADDRESS] = "address",   [OPTION_ENDPOINT] = "address",
        [OPTION_NETWORK] = "network", [OPTION_PAIRS] = "mapping",
    };
    buffer *out = page->out;
    if (row->list)
        buffer_append(out, row->named ? SPAN("names, each with a ") : SPAN("list of "));
    if (row->type == OPTION_CHOICE) {
        for (size_t i = 0; row->choices[i]; i++)
            buffer_printf(out, "%s`%s`", i > 0 ? ", " : "", row->choices[i]);
    } else if (row->type == OPTION_SECTION || row->type == OPTION_FOREIGN) {
        const char *name = inner_name(page, section, row);
        buffer_append(out, SPAN("[section]"));
        write_target(out, row->table ? home_of(page, row, name)->section : name);
    } else {
        buffer_append(out, span_of(row->custom ? row->custom->type_name : names[row->type]));
    }
}

static void write_row(manual *page, const char *section, const option *row) {
    buffer *out = page->out;
    buffer_printf(out, "| `%s` | ", row->key);
    write_type(page, section, row);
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

/* Leaves out the keys of an inline table that another section has printed. */
static void write_rows(manual *page, const char *section, const option_table *table) {
    for (const option *row = table->rows; row < table->rows + table->count; row++)
        if (row->type != OPTION_INLINE)
            write_row(page, section, row);
        else if (home_of(page, row, section)->row == row)
            write_rows(page, section, row->table);
}

static void write_key_names(buffer *out, const option_table *table) {
    for (const option *row = table->rows; row < table->rows + table->count; row++)
        if (row->type == OPTION_INLINE)
            write_key_names(out, row->table);
        else
            buffer_printf(out, " `%s`", row->key);
}

/* Names the keys that write_rows left out, in a paragraph for each section that has them.
 * `*open` is the section whose paragraph is being written, or NULL. */
static void write_shared_keys(manual *page, const char *section, const option_table *table,
                              const char **open) {
    for (const option *row = table->rows; row < table->rows + table->count; row++) {
        if (row->type != OPTION_INLINE)
            continue;
        const table_home *home = home_of(page, row, section);
        if (home->row == row) {
            write_shared_keys(page, section, row->table, open);
            continue;
        }
        if (*open != home->section) {
            buffer_printf(page->out, "%s\nThis section also takes these keys of [`%s`]",
                          *open ? "\n" : "", home->section);
            write_target(page->out, home->section);
            buffer_append(page->out, SPAN(":"));
            *open = home->section;
        }
        write_key_names(page->out, row->table);
    }
}

static void write_section(manual *page, const char *section, const option_table *table);

static void write_inner_sections(manual *page, const char *section, const option_table *table) {
    for (const option *row = table->rows; row < table->rows + table->count; row++) {
        if (row->type != OPTION_INLINE && row->type != OPTION_SECTION)
            continue;
        const table_home *home = home_of(page, row, section);
        if (home->row != row)
            continue;
        if (row->type == OPTION_INLINE)
            write_inner_sections(page, section, row->table);
        else
            write_section(page, home->section, row->table);
    }
}

static void write_section(manual *page, const char *section, const option_table *table) {
    buffer *out = page->out;
    if (section)
        buffer_printf(out, "\n%s `%s`\n\n", strchr(section, '.') ? "###" : "##", section);
    else
        buffer_append(out, SPAN("\n## Top level\n\n"));
    if (table->shorthand)
        buffer_printf(out, "A plain value in place of this section sets `%s`.\n\n",
                      table->shorthand);
    buffer_append(out, SPAN("| Key | Type | Default | Meaning |\n|---|---|---|---|\n"));
    write_rows(page, section, table);

    const char *open = NULL;
    write_shared_keys(page, section, table, &open);
    if (open)
        buffer_append(out, SPAN("\n"));
    write_inner_sections(page, section, table);
}

void option_manual_write(buffer *out, const manual_section *sections, size_t count) {
    manual page = {.out = out};
    for (size_t i = 0; i < count; i++)
        write_section(&page, sections[i].name, sections[i].table);
    arena_free(&page.arena);
}
