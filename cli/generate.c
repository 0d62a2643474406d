#include "cli/commands.h"
#include "cli/help.h"
#include "cli/reference.h"
#include "cli/terminal/output.h"

static void write_command_names(buffer *out) {
    for (size_t i = 0; commands_at(i); i++)
        buffer_printf(out, "%s\n", commands_at(i)->name);
}

static const struct {
    command_word word;
    void (*write)(buffer *out);
} documents[] = {
    {{"configuration", "The reference of every config key, in Markdown."}, reference_write},
    {{"completion", "Completion for bash."}, completion_write},
    {{"man", "The manual page of the program, or of COMMAND."}, manual_write_program},
    {{"commands", "The commands' names, one a line."}, write_command_names},
};

static const command_word *document_word(size_t index) {
    return index < COUNT_OF(documents) ? &documents[index].word : NULL;
}

static exit_status print_command_page(const char *document, const char *name) {
    if (strcmp(document, "man") != 0)
        return command_misused("unexpected argument '%s'; only 'man' takes a command", name);
    fault why;
    const command *described = commands_find(name, &why);
    if (!described)
        return command_misused("%s", why.text);
    buffer text = {0};
    manual_write_command(&text, described);
    output_buffer(&text);
    return EXIT_DONE;
}

static exit_status run(const void *settings, option_texts operands) {
    (void)settings;
    if (operands.count == 2)
        return print_command_page(operands.items[0], operands.items[1]);
    for (size_t i = 0; i < COUNT_OF(documents); i++) {
        if (strcmp(documents[i].word.name, operands.items[0]) == 0) {
            buffer text = {0};
            documents[i].write(&text);
            output_buffer(&text);
            return EXIT_DONE;
        }
    }
    return command_misused("unknown document '%s'; see 'tlsfarm generate --help'",
                           operands.items[0]);
}

const command generate_command = {
    "generate",
    "print the config reference, a manual page or shell completion",
    "Prints a document that is made from the program's own tables of keys and flags.",
    .usage = {"DOCUMENT", "man COMMAND"},
    .examples = {{"configuration | less", "Look up a config key."},
                 {"man probe | man -l -", "Read a manual page that is not installed."}},
    .operand_name = "DOCUMENT",
    .least_operands = 1,
    .most_operands = 2,
    .operand_word = document_word,
    .run = run,
};
