#include "base/core/version.h"
#include "cli/commands.h"
#include "cli/help.h"

/* One line of text, with nothing in it that roff would act on or typeset differently. */
static void write_text(buffer *out, span text) {
    buffer_append(out, SPAN("\\&"));
    for (size_t i = 0; i < text.size; i++) {
        if (text.data[i] == '-')
            buffer_append(out, SPAN("\\-"));
        else if (text.data[i] == '\\')
            buffer_append(out, SPAN("\\e"));
        else if (text.data[i] == '\'')
            buffer_append(out, SPAN("\\(aq"));
        else
            buffer_append(out, span_make(&text.data[i], 1));
    }
    buffer_append(out, SPAN("\n"));
}

static void write_entry(buffer *out, const char *term, const char *meaning) {
    buffer_append(out, SPAN(".TP\n.B\n"));
    write_text(out, span_of(term));
    write_text(out, span_of(meaning));
}

/* `name` is a command's, or empty for the program. */
static void write_title(buffer *out, const char *name, const char *summary) {
    buffer_append(out, SPAN(".TH TLSFARM"));
    if (*name)
        buffer_append(out, SPAN("-"));
    for (const char *letter = name; *letter; letter++)
        buffer_printf(out, "%c", *letter >= 'a' ? *letter - 'a' + 'A' : *letter);
    buffer_printf(out, " 1 \"\" \"tlsfarm %s\" \"tlsfarm manual\"\n", TLSFARM_VERSION);
    buffer_printf(out, ".SH NAME\ntlsfarm%s%s \\- %s\n", *name ? "\\-" : "", name, summary);
}

static void write_exit_status(buffer *out) {
    buffer_append(out, SPAN(".SH EXIT STATUS\n"));
    write_entry(out, "0", "Done.");
    write_entry(out, "1", "Failed.");
    write_entry(out, "2", "Wrong usage or config.");
}

void manual_write_program(buffer *out) {
    write_title(out, "", PROGRAM_SUMMARY);
    buffer_append(out, SPAN(".SH SYNOPSIS\n.B tlsfarm\nCOMMAND [FLAGS]\n.br\n"
                            ".B tlsfarm\n\\-\\-help | \\-\\-version\n.SH DESCRIPTION\n"
                            "A farm has proxies, optional repositories and a layer\\-4 balancer.\n"
                            "A TLS session made on one proxy resumes on any other.\n"
                            "One program runs each role, and one YAML file can configure all.\n"
                            ".SH COMMANDS\n"));
    for (size_t i = 0; commands_at(i); i++)
        buffer_printf(out, ".TP\n.BR tlsfarm\\-%s (1)\n%s\n", commands_at(i)->name,
                      commands_at(i)->summary);
    write_exit_status(out);
    buffer_append(out, SPAN(".SH SEE ALSO\n.B tlsfarm generate configuration\n"
                            "prints every config key.\nThe whole manual is installed under\n"
                            ".IR share/doc/tlsfarm .\n"));
}

static void write_synopsis(buffer *out, const command *described) {
    buffer_append(out, SPAN(".SH SYNOPSIS\n"));
    for (size_t i = 0; i < COUNT_OF(described->usage) && described->usage[i]; i++) {
        buffer_printf(out, "%s.B tlsfarm %s\n", i > 0 ? ".br\n" : "", described->name);
        write_text(out, span_of(described->usage[i]));
    }
}

static void write_description(buffer *out, const command *described) {
    buffer_append(out, SPAN(".SH DESCRIPTION\n"));
    for (span rest = span_of(described->description); rest.size > 0;) {
        write_text(out, span_cut(&rest, '\n'));
        if (rest.size > 0)
            buffer_append(out, SPAN(".PP\n"));
    }
    if (!described->operand_word)
        return;
    buffer_printf(out, ".PP\n%s is one of:\n", described->operand_name);
    const command_word *word;
    for (size_t i = 0; (word = described->operand_word(i)); i++)
        write_entry(out, word->name, word->help);
}

static void write_flags(buffer *out, const command *described) {
    buffer_append(out, SPAN(".SH OPTIONS\n"));
    for (size_t i = 0; i < described->flag_count; i++) {
        buffer form = {0}, meaning = {0};
        help_write_flag_form(&form, &described->flags[i]);
        help_write_flag_meaning(&meaning, &described->flags[i]);
        write_entry(out, buffer_text(&form), buffer_text(&meaning));
        buffer_free(&form);
        buffer_free(&meaning);
    }
    write_entry(out, "-h, --help", "Print a summary of this page.");
}

static void write_examples(buffer *out, const command *described) {
    for (size_t i = 0; i < COUNT_OF(described->examples) && described->examples[i].purpose; i++) {
        buffer line = {0};
        buffer_printf(&line, "tlsfarm %s %s", described->name, described->examples[i].arguments);
        if (i == 0)
            buffer_append(out, SPAN(".SH EXAMPLES\n"));
        write_entry(out, buffer_text(&line), described->examples[i].purpose);
        buffer_free(&line);
    }
}

void manual_write_command(buffer *out, const command *described) {
    write_title(out, described->name, described->summary);
    write_synopsis(out, described);
    write_description(out, described);
    write_flags(out, described);
    write_exit_status(out);
    write_examples(out, described);
    buffer_append(out, SPAN(".SH SEE ALSO\n.BR tlsfarm (1)\n"));
}
