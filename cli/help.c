#include "cli/help.h"

#include "cli/commands.h"

enum { LINE_WIDTH = 80, TERM_WIDTH = 26 };

/* Continues a line that holds `indent` characters, and ends the last line. */
static void write_wrapped(buffer *out, span text, size_t indent) {
    size_t column = indent;
    while (text.size > 0) {
        span word = span_cut(&text, ' ');
        if (column > indent && column + 1 + word.size > LINE_WIDTH) {
            buffer_printf(out, "\n%*s", (int)indent, "");
            column = indent;
        }
        buffer_printf(out, "%s%.*s", column > indent ? " " : "", SPAN_ARG(word));
        column += word.size + (column > indent);
    }
    buffer_append(out, SPAN("\n"));
}

static void write_entry(buffer *out, const char *term, const char *meaning, size_t indent) {
    if (strlen(term) + 4 > indent)
        buffer_printf(out, "  %s\n%*s", term, (int)indent, "");
    else
        buffer_printf(out, "  %-*s", (int)indent - 2, term);
    write_wrapped(out, span_of(meaning), indent);
}

void help_write_flag_form(buffer *out, const flag *row) {
    if (row->letter)
        buffer_printf(out, "-%c, ", row->letter);
    buffer_printf(out, "--%s", row->name);
    if (row->value_name)
        buffer_printf(out, " %s", row->value_name);
}

void help_write_flag_meaning(buffer *out, const flag *row) {
    buffer_append(out, span_of(row->help));
    for (size_t i = 0; row->choices && row->choices[i]; i++)
        buffer_printf(out, "%s%s%s", i == 0 ? " One of: " : " ", row->choices[i],
                      row->choices[i + 1] ? "," : ".");
    if (row->type == FLAG_TEXTS)
        buffer_append(out, SPAN(" May be repeated."));
    if (row->fallback)
        buffer_printf(out, " Default: %s.", row->fallback);
}

void help_write_program(buffer *out) {
    buffer_printf(out, "tlsfarm: %s\n\nUsage: tlsfarm COMMAND [FLAGS]\n\nCommands:\n",
                  PROGRAM_SUMMARY);
    for (size_t i = 0; commands_at(i); i++)
        write_entry(out, commands_at(i)->name, commands_at(i)->summary, 14);
    buffer_printf(out, "\n'tlsfarm COMMAND --help' describes a command; --version prints the "
                       "version.\nTo see a farm at work, run 'tlsfarm demo'.\n"
                       "Exit status: 0 done, 1 failed, 2 wrong usage or config.\n");
}

static void write_flags(buffer *out, const command *described) {
    buffer_append(out, SPAN("\nFlags:\n"));
    for (size_t i = 0; i < described->flag_count; i++) {
        buffer form = {0}, meaning = {0};
        help_write_flag_form(&form, &described->flags[i]);
        help_write_flag_meaning(&meaning, &described->flags[i]);
        write_entry(out, buffer_text(&form), buffer_text(&meaning), TERM_WIDTH);
        buffer_free(&form);
        buffer_free(&meaning);
    }
    write_entry(out, "-h, --help", "Print this help.", TERM_WIDTH);
}

static void write_operand_words(buffer *out, const command *described) {
    buffer_printf(out, "\n%s is one of:\n", described->operand_name);
    const command_word *word;
    for (size_t i = 0; (word = described->operand_word(i)); i++)
        write_entry(out, word->name, word->help, TERM_WIDTH);
}

void help_write_command(buffer *out, const command *described) {
    for (size_t i = 0; i < COUNT_OF(described->usage) && described->usage[i]; i++)
        buffer_printf(out, "%-6s tlsfarm %s %s\n", i == 0 ? "Usage:" : "", described->name,
                      described->usage[i]);
    for (span rest = span_of(described->description); rest.size > 0;) {
        buffer_append(out, SPAN("\n"));
        write_wrapped(out, span_cut(&rest, '\n'), 0);
    }
    if (described->operand_word)
        write_operand_words(out, described);
    write_flags(out, described);
    for (size_t i = 0; i < COUNT_OF(described->examples) && described->examples[i].purpose; i++)
        buffer_printf(out, "\n%s  # %s\n  tlsfarm %s %s\n", i == 0 ? "Examples:\n" : "",
                      described->examples[i].purpose, described->name,
                      described->examples[i].arguments);
}
